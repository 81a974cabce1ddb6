"""Puts a stream's stamps on the recorder's clock, and finds the sample that was taken at a time.

It is causal, so online and offline agree.
"""

import itertools
import math
import statistics
from collections import deque

import numpy as np
from numpy.typing import NDArray

_RESET = 0.1  # seconds; no drift or network delay comes near it


class ClockOffset:
    """A robust line through the latest measurements. Zero until there is one."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, float]] = deque(maxlen=16)
        self._time = self._value = self._drift = 0.0

    @property
    def known(self) -> bool:
        return bool(self._points)

    def add(self, time: float, value: float) -> None:
        if abs(value - self._value) > _RESET:
            self._points.clear()
        self._points.append((time, value))
        slopes = [
            (b - a) / (t - s) for (s, a), (t, b) in itertools.combinations(self._points, 2) if abs(t - s) > 1
        ]
        self._time, self._drift = time, statistics.median(slopes) if slopes else 0.0
        self._value = statistics.median(value + self._drift * (time - then) for then, value in self._points)

    def to_recorder(self, stamp: float) -> float:
        return stamp + self._value + self._drift * (stamp - self._time)

    def to_sender(self, time: float) -> float:
        return self._time + (time - self._value - self._time) / (1 + self._drift)


_LONG_MEMORY, _SHORT_MEMORY = 30.0, 1.0  # seconds
_SHORTEST_SPREAD = 0.2  # of the samples from which a rate is taken
_SMALLEST_GAP = 0.75  # samples
_PROOF = 0.5  # seconds for which a jump must last to be a gap rather than a late chunk
_LONGEST_BURST = 5.0


class _Line:
    """Stamp against sample, by least squares in which old samples fade."""

    def __init__(self, stamp: float, period: float, memory: float) -> None:
        self._stamp, self._nominal, self._memory = stamp, period, memory
        # Of x = samples since the first, and y = the stamp's distance from the nominal line.
        self._weight = self._x = self._y = self._xx = self._xy = 0.0

    def fit(self, first: int, stamps: NDArray[np.float64]) -> None:
        count = len(stamps)
        x = np.arange(count) - (count - 1) / 2
        y = stamps - self._stamp - (x + (mean_x := first + (count - 1) / 2)) * self._nominal
        fade = math.exp(-count * self._nominal / self._memory)
        old = self._weight * fade
        self._weight = old + count
        dx, dy, pull = mean_x - self._x, float(y.sum()) / count - self._y, count / self._weight
        self._xx = self._xx * fade + count * (count**2 - 1) / 12 + old * pull * dx * dx
        self._xy = self._xy * fade + float(x @ y) + old * pull * dx * dy
        self._x, self._y = self._x + pull * dx, self._y + pull * dy

    @property
    def period(self) -> float:
        if self._xx * self._nominal**2 < self._weight * _SHORTEST_SPREAD**2:
            return self._nominal
        # Stamps that stand still or run backwards say nothing about the rate.
        return max(self._nominal + self._xy / self._xx, self._nominal / 2)

    def time_at(self, sample: float) -> float:
        return self._stamp + self._x * self._nominal + self._y + (sample - self._x) * self.period


class _Segment:
    """Samples with no gap between them.

    The long line averages out jitter. Where the rate wanders by more than the jitter, the short one is right.
    """

    def __init__(self, start: int, stamp: float, period: float) -> None:
        self.start = self.stop = start
        self.first_stamp = stamp
        self.line = self._long = _Line(stamp, period, _LONG_MEMORY)
        self._short = _Line(stamp, period, _SHORT_MEMORY)

    def fit(self, stamps: NDArray[np.float64], tolerance: float) -> None:
        for line in (self._long, self._short):
            line.fit(self.stop - self.start, stamps)
        self.stop += len(stamps)
        apart = abs(self._long.time_at(self.stop - self.start) - self._short.time_at(self.stop - self.start))
        self.line = self._short if apart > tolerance else self._long

    def time_at(self, sample: float) -> float:
        return self.line.time_at(sample - self.start)

    def sample_at(self, time: float) -> float:
        return self.start + (time - self.line.time_at(0)) / self.line.period


class Timeline:
    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._segments: deque[_Segment] = deque(maxlen=64)
        self._unsettled = np.empty(0)
        self._anchor: float | None = None  # the last settled stamp of this segment
        self._latest: float | None = None
        self._jitters: deque[float] = deque(maxlen=64)
        self._tolerance = 0.0
        self.settled = 0  # no further gap will be found before this sample

    def add(self, stamps: NDArray[np.float64]) -> list[int]:
        """Returns the samples before which data are now known to be missing."""
        steps = np.diff(stamps, prepend=stamps[0] - 1 / self._sfreq if self._latest is None else self._latest)
        self._jitters.append(float(np.abs(steps - 1 / self._sfreq).max()))
        self._latest = stamps[-1]
        self._unsettled = np.concatenate([self._unsettled, stamps])
        return self._settle(final=False)

    def finish(self) -> list[int]:
        return self._settle(final=True)

    def sample_at(self, time: float) -> float | None:
        """None unless a settled sample was taken then."""
        for segment in reversed(self._segments):
            if segment.start - 0.5 <= (sample := segment.sample_at(time)) <= segment.stop - 0.5:
                return sample
        return None

    def sample_after(self, time: float) -> int | None:
        """The first settled sample later than `time`, if there is one."""
        return next((s.start for s in self._segments if s.first_stamp > time), None)

    def time_at(self, sample: int) -> float:
        return next((s for s in reversed(self._segments) if s.start <= sample), self._segments[0]).time_at(
            sample
        )

    def _settle(self, *, final: bool) -> list[int]:
        usual = sorted(self._jitters)[int(0.9 * (len(self._jitters) - 1))] if len(self._jitters) > 1 else 0.0
        self._tolerance = tolerance = max(_SMALLEST_GAP / self._sfreq, 2 * usual)
        gaps = []
        while len(self._unsettled):
            if self._anchor is None:
                self._segments.append(_Segment(self.settled, self._unsettled[0], 1 / self._sfreq))
                self._take(1)
                continue
            excess = np.diff(self._unsettled, prepend=self._anchor) - self._segments[-1].line.period
            jumps = np.flatnonzero(np.abs(excess) > tolerance)
            if not len(jumps) or jumps[0]:
                self._take(int(jumps[0]) if len(jumps) else len(excess))
                continue
            lag = np.abs(np.cumsum(excess))
            wait = math.ceil(_PROOF * self._sfreq)
            if len(lag) >= wait and lag[wait - 1] < 0.9 * lag[0]:  # a sender that is catching up
                wait += math.ceil(min(lag[0], _LONGEST_BURST) * self._sfreq)
            if len(back := np.flatnonzero(lag[:wait] <= tolerance)):
                self._take(int(back[0]), trusted=False)
                self._take(1)
            elif final or len(lag) >= wait:
                gaps.append(self.settled)
                self._anchor = None
            else:
                break
        return gaps

    def _take(self, count: int, *, trusted: bool = True) -> None:
        taken, self._unsettled = self._unsettled[:count], self._unsettled[count:]
        if trusted:
            self._segments[-1].fit(taken, self._tolerance)
            self._anchor = taken[-1]
        else:
            self._segments[-1].stop += count
        self.settled += count
