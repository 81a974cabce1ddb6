"""Zero-phase filters on an epoch."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .layout import EpochWindows
from .settings import Settings


class Probe:
    """A few weighted sums over the samples of a padded epoch."""

    def __init__(self, rows: NDArray[np.float64]) -> None:
        used = np.flatnonzero(rows.any(axis=0))
        self._span = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
        self._rows = np.ascontiguousarray(rows[:, self._span])
        self.count = len(rows) if len(used) else 0

    def __call__(self, padded: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._rows @ padded[self._span]


class EpochFilter:
    """Takes a padded epoch, as (time, channel), to the filtered and baseline-corrected epoch.

    Beyond its margins the epoch is mirrored. The cosine transform does exactly that, and has no transient.
    """

    def __init__(self, settings: Settings, layout: EpochWindows) -> None:
        self._layout = layout
        self._gain: NDArray[np.float64] | None = None
        if settings.highpass or settings.lowpass:
            # The squared magnitude of a digital Butterworth filter, in closed form.
            warped = np.tan(np.pi * np.arange(layout.length) / (2 * layout.length))
            self._gain = np.ones(layout.length)
            if band := settings.highpass:
                ratio = (warped / np.tan(np.pi * band.cutoff / layout.sfreq)) ** (2 * band.order)
                self._gain *= ratio / (1 + ratio)
            if band := settings.lowpass:
                self._gain /= 1 + (warped / np.tan(np.pi * band.cutoff / layout.sfreq)) ** (2 * band.order)

    def __call__(self, padded: NDArray[np.float64]) -> NDArray[np.float64]:
        epoch = self._filter(padded)[self._layout.epoch]
        return epoch - epoch[self._layout.baseline].mean(axis=0) if self._layout.baseline else epoch.copy()

    def probe(self, weights: NDArray[np.float64]) -> "Probe":
        """Gives `weights @ self(padded)`, which is cheap for few rows."""
        weights = weights.copy()
        if baseline := self._layout.baseline:
            weights[:, baseline] -= weights.sum(axis=1, keepdims=True) / (baseline.stop - baseline.start)
        padded = np.zeros((self._layout.length, len(weights)))
        padded[self._layout.epoch] = weights.T
        return Probe(self._filter(padded).T if len(weights) else padded.T)  # the filter is its own transpose

    def _filter(self, padded: NDArray[np.float64]) -> NDArray[np.float64]:
        if self._gain is None:
            return padded
        spectrum = fft.dct(padded, axis=0) * self._gain[:, None]
        return np.asarray(fft.idct(spectrum, axis=0, overwrite_x=True))
