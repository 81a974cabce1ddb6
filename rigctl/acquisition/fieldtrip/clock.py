"""When each sample was taken, on this machine's clock. A buffer only counts its samples."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

_MEMORY = 10.0  # seconds of arrivals among which the promptest is sought
_FEWEST_ARRIVALS = 8
_WARM_UP = 1.0
_FASTEST_SLEW = 1e-3  # beyond any quartz's drift, and too gentle to look like a gap
_SMALLEST_JUMP = 0.05


class SampleClock:
    """A sample can arrive late but never early, so the promptest recent arrival ties the two clocks."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        # Each as its last sample's time on the scanner's clock, and how far ours was ahead of that.
        self._arrivals: deque[tuple[float, float]] = deque()
        self._lead: float | None = None

    @property
    def ready(self) -> bool:
        return self._lead is not None

    def arrived(self, count: int, now: float) -> float:
        """The buffer has just reached `count` samples. Returns the seconds now known to be missing."""
        taken = (count - 1) / self._sfreq
        self._arrivals.append((taken, now - taken))
        while len(self._arrivals) > _FEWEST_ARRIVALS and taken - self._arrivals[0][0] > _MEMORY:
            self._arrivals.popleft()
        if self._lead is None:
            if taken - self._arrivals[0][0] >= _WARM_UP:
                self._lead = self._least_lead()
        elif (missing := self._least_lead() - self._lead) > _SMALLEST_JUMP:
            self._lead += missing
            return missing
        return 0.0

    def stamp(self, start: int, stop: int) -> NDArray[np.float64]:
        """For each stretch once, in order: every call steers towards the arrivals."""
        assert self._lead is not None
        most = _FASTEST_SLEW * (stop - start) / self._sfreq
        leads = self._lead + np.linspace(
            0, np.clip(self._least_lead() - self._lead, -most, most), stop - start + 1
        )
        self._lead = float(leads[-1])
        return np.asarray(np.arange(start, stop) / self._sfreq + leads[1:])

    def time_of(self, sample: int) -> float:
        """For a sample close to those last stamped."""
        assert self._lead is not None
        return sample / self._sfreq + self._lead

    def _least_lead(self) -> float:
        return min(lead for _, lead in self._arrivals)
