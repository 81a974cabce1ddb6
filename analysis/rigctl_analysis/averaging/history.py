"""The last seconds of a recording."""

import bisect
from typing import Any

import numpy as np
from numpy.typing import NDArray


class History:
    def __init__(self) -> None:
        self._starts: list[int] = []
        self._chunks: list[NDArray[Any]] = []
        self.start = 0  # the oldest sample that may be asked for
        self.stop = 0

    def append(self, samples: NDArray[Any]) -> None:
        if len(samples):
            self._starts.append(self.stop)
            self._chunks.append(samples)
            self.stop += len(samples)

    def forget_before(self, sample: int) -> None:
        self.start = max(self.start, min(sample, self.stop))
        whole = max(bisect.bisect_right(self._starts, self.start) - 1, 0)
        del self._starts[:whole], self._chunks[:whole]

    def copy_into(self, out: NDArray[np.float64], start: int) -> None:
        stop = start + len(out)
        for index in range(
            bisect.bisect_right(self._starts, start) - 1, bisect.bisect_left(self._starts, stop)
        ):
            first, chunk = self._starts[index], self._chunks[index]
            low, high = max(first, start), min(first + len(chunk), stop)
            out[low - start : high - start] = chunk[low - first : high - first]
