"""From a sender's clock to the recorder's, by the offsets that were measured between them."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

# In seconds.
_RESET = 0.1  # no drift or network delay comes near it
_REACH = 10.0  # how far beyond its measurements a line is followed
_FOREIGN = 60.0
_STEEPEST = 5e-4  # no two quartz clocks drift apart faster
_NEIGHBOURS = 24


class ClockRun:
    """The measurements between two resets, as rows of time, offset and samples received by then."""

    def __init__(self, points: NDArray[np.float64]) -> None:
        self.points = points
        self._lines: dict[int, tuple[float, float, float]] = {}

    def to_recorder(self, stamp: float) -> float:
        return stamp + self._offset_at(stamp)

    def to_sender(self, time: float) -> float:
        return time - self._offset_at(time - self._offset_at(time - self.points[-1, 1]))

    def distance(self, stamp: float, count: int) -> tuple[float, float]:
        """A clock may show the same time again after a reset. Then the order in the file tells."""
        (first, _, earliest), (last, _, latest) = self.points[[0, -1]]
        return max(first - _REACH - stamp, stamp - last - _REACH, 0), max(earliest - count, count - latest, 0)

    def _offset_at(self, stamp: float) -> float:
        """On the Theil-Sen line through the nearest measurements."""
        times = self.points[:, 0]
        first = max(min(int(times.searchsorted(stamp)) - _NEIGHBOURS // 2, len(times) - _NEIGHBOURS), 0)
        if first not in self._lines:
            x, y, _ = self.points[first : first + _NEIGHBOURS].T
            dx, dy = x - x[:, None], y - y[:, None]
            drift = float(np.median(dy[dx > 1] / dx[dx > 1])) if (dx > 1).any() else 0.0
            drift = drift if abs(drift) < _STEEPEST else 0.0
            self._lines[first] = x[0], float(np.median(y - drift * (x - x[0]))), drift
        origin, offset, drift = self._lines[first]
        if not times[0] - _FOREIGN < stamp < times[-1] + _FOREIGN:
            return float(np.median(self.points[:, 1]))
        return float(offset + drift * (min(max(stamp, times[0] - _REACH), times[-1] + _REACH) - origin))


class SenderClock:
    """All that is known of one stream's clock. With no measurement it is the recorder's."""

    def __init__(self) -> None:
        self._points: list[tuple[float, float, int]] = []
        self._runs: list[ClockRun] | None = None
        self._count = 0
        self._earliest, self._latest, self.last = math.inf, -math.inf, math.nan
        self.arrival = math.inf  # the least by which the recorder's clock was ahead of the last stamp

    @property
    def known(self) -> bool:
        return bool(self._points)

    @property
    def is_foreign(self) -> bool:
        """Whether the stamps are not of the clock that was measured, as Unix time is not."""
        return bool(self._points and self._count) and not any(
            self._earliest - _FOREIGN < then < self._latest + _FOREIGN
            for time, offset, _ in (self._points[0], self._points[-1])
            for then in (time, time - offset)  # some recorders note the time on their own clock
        )

    def note_stamps(self, stamps: NDArray[np.float64]) -> None:
        self._count, self.last = self._count + len(stamps), float(stamps[-1])
        self._earliest, self._latest = min(self._earliest, self.last), max(self._latest, self.last)

    def add(self, time: float, offset: float) -> None:
        self._points.append((time, offset, self._count))
        self._runs = None
        if self._count:
            self.arrival = min(self.arrival, time + offset - self.last)

    @property
    def runs(self) -> list[ClockRun]:
        if self._runs is None:
            self._runs = _between_resets(np.array(self._points or [(0.0, 0.0, 0)], float))
        return self._runs

    def run_of(self, stamp: float, count: int) -> ClockRun:
        """`count` is the place of the stamp in its stream."""
        return min(self.runs, key=lambda run: run.distance(stamp, count))


def _between_resets(points: NDArray[np.float64]) -> list[ClockRun]:
    """A reset moves the sender's time with the offset, and lasts. An outlier does neither."""

    def split(rows: NDArray[np.float64]) -> list[NDArray[np.float64]]:
        return np.split(rows, np.flatnonzero(np.abs(np.diff(rows[:, 1])) > _RESET) + 1)

    runs = split(points)
    kept = [np.ones(len(run), bool) for run in runs]
    for place, (before, run, after) in enumerate(zip(runs, runs[1:], runs[2:], strict=False), 1):
        kept[place][:] = len(run) > 3 or abs(before[-1, 1] - after[0, 1]) > _RESET
    for place, (first, second) in enumerate(itertools.pairwise(runs)):
        if 0 < second[0, 0] - first[-1, 0] < _FOREIGN / 2 and abs(second[0, 1] - first[-1, 1]) < _REACH:
            lone = place + (len(second) <= len(first))
            kept[lone] &= len(runs[lone]) > 1
    rows = points[np.concatenate(kept)]
    return [ClockRun(run) for run in split(rows if len(rows) else points[:1])]
