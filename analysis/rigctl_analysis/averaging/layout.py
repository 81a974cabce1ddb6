"""An epoch's windows in samples."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .settings import Settings, Window, samples_in

_LONGEST_MARGIN = 0.2


class EpochWindows:
    """The padded epoch is the epoch with a margin on each side, in which the filters settle."""

    def __init__(self, settings: Settings, sfreq: float) -> None:
        self.sfreq = sfreq
        self.first, last = (round(time * sfreq) for time in settings.epoch)
        self.times = np.arange(self.first, last + 1) / sfreq
        cutoffs = [band.cutoff for band in (settings.highpass, settings.lowpass) if band]
        margin = math.ceil(min(3 / min(cutoffs), _LONGEST_MARGIN) * sfreq) if cutoffs else 0
        # The margin before the epoch costs no waiting, so it takes the samples that make the transform quick.
        self.length = (
            fft.next_fast_len(len(self.times) + 2 * margin, real=True) if cutoffs else len(self.times)
        )
        self.epoch = slice(self.length - margin - len(self.times), self.length - margin)
        self.baseline = self.within(settings.baseline) if settings.baseline else None
        self.dipole = self.within(settings.dipole) if settings.dipole else None
        zero = int(np.searchsorted(self.times, 0.0))
        self.noise = self.baseline or slice(0, zero)
        self.response = self.dipole or slice(min(zero, len(self.times) - 1), len(self.times))
        # The first and last sample that an artefact spoils, counted from its stimulus.
        self.artifact = (
            (round(settings.artifact[0] * sfreq), round(settings.artifact[1] * sfreq))
            if settings.artifact
            else None
        )

    def picking(self, window: slice, most: int) -> NDArray[np.float64]:
        """Rows of weights that each pick one sample, spread evenly over the window."""
        count = min(window.stop - window.start, most)
        taken = np.unique(np.linspace(window.start, window.stop - 1, count).round())
        return np.asarray(taken[:, None] == np.arange(len(self.times)), np.float64)

    def within(self, window: Window) -> slice:
        first, last = samples_in(window, self.sfreq)
        return slice(max(first - self.first, 0), min(last - self.first + 1, len(self.times)))
