"""Which sample was taken when, from jittered stamps. It is causal, so online and offline agree."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

_MEMORY = 30.0  # seconds over which the line is fitted
_SMALLEST_GAP = 0.75  # samples
_PROOF = 0.5  # seconds for which a jump must last to be a gap rather than a late chunk
_LONGEST_BURST = 5.0


class _Segment:
    """A line through the stamps of samples with no gap between them. Old ones fade."""

    def __init__(self, start: int, stamp: float, period: float) -> None:
        self.start = self.stop = start
        self._stamp, self._nominal = stamp, period
        # Of x = samples since the start, and y = the stamp's distance from the nominal line.
        self._weight = self._x = self._y = self._xx = self._xy = 0.0

    def fit(self, stamps: NDArray[np.float64]) -> None:
        count = len(stamps)
        x = np.arange(count) + (self.stop - self.start)
        y = stamps - self._stamp - x * self._nominal
        mean_x, mean_y = float(x[0] + x[-1]) / 2, float(y.mean())
        fade = math.exp(-count * self._nominal / _MEMORY)
        old = self._weight * fade
        self._weight = old + count
        dx, dy, pull = mean_x - self._x, mean_y - self._y, count / self._weight
        self._xx = self._xx * fade + count * (count**2 - 1) / 12 + old * pull * dx * dx
        self._xy = self._xy * fade + float((x - mean_x) @ y) + old * pull * dx * dy
        self._x, self._y = self._x + pull * dx, self._y + pull * dy
        self.stop += count

    @property
    def period(self) -> float:
        has_a_slope = (self.stop - self.start) * self._nominal > 1 and self._xx > 0
        # Stamps that stand still or run backwards say nothing about the rate.
        return max(self._nominal + self._xy / self._xx, self._nominal / 2) if has_a_slope else self._nominal

    def time_at(self, sample: float) -> float:
        return self._stamp + self._x * self._nominal + self._y + (sample - self.start - self._x) * self.period

    def sample_at(self, time: float) -> float:
        return self.start + (time - self.time_at(self.start)) / self.period


class Timeline:
    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._segments: deque[_Segment] = deque(maxlen=64)
        self._unsettled = np.empty(0)
        self._anchor: float | None = None  # the last settled stamp of this segment
        self._latest: float | None = None
        self._jitters: deque[float] = deque(maxlen=64)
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
        return next((s.start for s in self._segments if s.time_at(s.start) > time), None)

    def time_at(self, sample: int) -> float:
        return next((s for s in reversed(self._segments) if s.start <= sample), self._segments[0]).time_at(
            sample
        )

    def _settle(self, *, final: bool) -> list[int]:
        usual = sorted(self._jitters)[int(0.9 * (len(self._jitters) - 1))] if len(self._jitters) > 1 else 0.0
        tolerance = max(_SMALLEST_GAP / self._sfreq, 2 * usual)
        gaps = []
        while len(self._unsettled):
            if self._anchor is None:
                self._segments.append(_Segment(self.settled, self._unsettled[0], 1 / self._sfreq))
                self._take(1)
                continue
            excess = np.diff(self._unsettled, prepend=self._anchor) - self._segments[-1].period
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
            self._segments[-1].fit(taken)
            self._anchor = taken[-1]
        else:
            self._segments[-1].stop += count
        self.settled += count
