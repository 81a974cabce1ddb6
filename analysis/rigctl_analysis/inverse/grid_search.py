"""A coarse search of the whole head, which makes a starting guess unnecessary."""

import numpy as np

from ..arrays import Array
from ..forward.model import Grid

BATCH = 256  # samples at a time, so that memory does not grow with the recording


class GridSearch:
    """Finds the grid position that explains most of whitened data. Single precision is ample for that."""

    def __init__(self, grid: Grid, whitener: Array) -> None:
        self._positions = grid.positions
        count, orientations, channels = grid.patterns.shape
        patterns = grid.patterns.swapaxes(0, 1).reshape(-1, channels)
        # Only directions matter, and at unit size they stay clear of the limits of single precision.
        whitened = patterns @ (whitener / np.abs(whitener).max()).T.astype(np.float32)
        self._bases = (whitened / np.abs(whitened).max()).reshape(orientations, count, -1)
        for index, basis in enumerate(self._bases):
            for earlier in self._bases[:index]:
                basis -= earlier * np.vecdot(earlier, basis)[:, None]
            basis /= np.sqrt(np.vecdot(basis, basis))[:, None] + 1e-20

    def best_for_each(self, samples: Array) -> Array:
        """A position for each row of (samples, rank)."""
        samples = samples / np.abs(samples).max(axis=1, keepdims=True)
        batches = (samples[first : first + BATCH] for first in range(0, len(samples), BATCH))
        best = [(self._amplitudes(batch) ** 2).sum(axis=0).argmax(axis=0) for batch in batches]
        return np.take(self._positions, np.concatenate(best), axis=0)

    def candidates(self, samples: Array) -> Array:
        """In each octant of the head, the position at which one orientation explains most of all rows.

        In noise, or between two sources, the best grid point is not always on the best hill.
        """
        amplitudes = self._amplitudes(samples).swapaxes(0, 1)
        power = np.linalg.eigvalsh(amplitudes @ amplitudes.swapaxes(1, 2))[:, -1]
        octants = (self._positions > self._positions.mean(axis=0)) @ (1, 2, 4)
        return self._positions[[np.where(octants == octant, power, -1).argmax() for octant in range(8)]]

    def _amplitudes(self, samples: Array) -> Array:
        """(orientations, positions, samples)"""
        return np.asarray(self._bases @ (samples / np.abs(samples).max()).T.astype(np.float32))
