"""Draws a straight line across each stimulus artefact, before anything else sees the data."""

import bisect

import numpy as np
from numpy.typing import NDArray


class Artifacts:
    def __init__(self, window: tuple[int, int] | None) -> None:
        self._window = window
        self._samples: list[int] = []
        # How far beyond an epoch an artefact that touches it, its stimulus and its anchors can lie.
        self.reach = window[1] - window[0] + abs(window[0]) + 2 if window else 0

    def add(self, sample: int) -> None:
        if self._window:
            bisect.insort(self._samples, sample)

    def forget_before(self, sample: int) -> None:
        if self._window:
            del self._samples[: bisect.bisect_left(self._samples, sample - self._window[1])]

    def interpolate(self, data: NDArray[np.float64], start: int) -> None:
        """In place. `data` is (time, channel), and begins at sample `start`."""
        for first, last in self._spans(start, len(data)):
            before, after = first - 1, last + 1
            if before < 0 and after >= len(data):
                continue
            # At an end of the data there is one anchor, whose level is held.
            left, right = data[before if before >= 0 else after], data[after if after < len(data) else before]
            share = (np.arange(first, after) - before)[:, None] / (after - before)
            data[first:after] = left + share * (right - left)

    def _spans(self, start: int, length: int) -> list[tuple[int, int]]:
        """Artefacts that touch are one, so that no line ends on a spoilt sample."""
        if not self._window:
            return []
        spans: list[tuple[int, int]] = []
        low = bisect.bisect_left(self._samples, start - self._window[1])
        for sample in self._samples[
            low : bisect.bisect_left(self._samples, start + length - self._window[0])
        ]:
            first, last = (
                max(sample - start + self._window[0], 0),
                min(sample - start + self._window[1], length - 1),
            )
            if spans and first <= spans[-1][1] + 1:
                first = spans.pop()[0]
            spans.append((first, last))
        return spans
