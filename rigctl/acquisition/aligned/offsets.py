"""A sender's clock against the recorder's, from the offsets measured so far."""

import itertools
import statistics
from collections import deque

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
