"""Induced power and phase locking, through MNE's Morlet wavelets, summed trial by trial."""

from collections.abc import Mapping

import mne
import numpy as np
from scipy import signal

from ..arrays import Array, Window

_SAMPLES_A_CYCLE = 4  # of the highest frequency


class RhythmSums:
    """One condition's. Each of `regions` is a band and a window, whose power is kept for every trial.

    The average is taken out of each trial for the power, and left in for the phase locking.
    """

    def __init__(
        self,
        average: Array,
        times: Array,
        frequencies: Array,
        cycles: Array,
        baseline: Window,
        regions: Mapping[str, tuple[Window, Window]],
    ) -> None:
        sfreq = (len(times) - 1) / (times[-1] - times[0])
        self._down = max(int(sfreq / (_SAMPLES_A_CYCLE * frequencies[-1])), 1)
        self.times, self._sfreq = times[:: self._down], sfreq / self._down
        self.frequencies, self._cycles = frequencies, cycles
        self._baseline = _inside(self.times, baseline)
        self._regions = {
            name: (_inside(frequencies, band), _inside(self.times, window))
            for name, (band, window) in regions.items()
        }
        self._evoked = self._transform(average)
        self._power, self._phases = np.zeros(self._evoked.shape), np.zeros_like(self._evoked)
        self._by_trial: dict[str, list[Array]] = {name: [] for name in regions}
        self.trials = 0

    def add(self, trial: Array) -> None:
        whole = self._transform(trial)
        power = np.abs(whole - self._evoked) ** 2
        self._power += power
        self._phases += whole / np.maximum(np.abs(whole), np.finfo(float).tiny)
        self.trials += 1
        for name, (band, window) in self._regions.items():
            course = power[:, band].mean(axis=1)
            self._by_trial[name].append(
                np.array([course[:, span].mean(axis=1) for span in (self._baseline, window)])
            )

    def change(self) -> Array:
        """Of the power from its baseline, as a share, by (channel, frequency, time)."""
        return np.asarray(self._power / self._power[..., self._baseline].mean(axis=-1, keepdims=True) - 1)

    def locking(self) -> Array:
        return np.asarray(np.abs(self._phases) / self.trials)

    def locking_in(self, region: str) -> Array:
        band, window = self._regions[region]
        return np.asarray(self.locking()[:, band][..., window].mean(axis=(1, 2)))

    def powers(self, region: str) -> Array:
        """As (baseline and window, trial, channel)."""
        return np.stack(self._by_trial[region], axis=1)

    def _transform(self, data: Array) -> Array:
        level = data - data.mean(axis=1, keepdims=True)
        few = signal.resample_poly(level, 1, self._down, axis=1, padtype="line")
        return np.asarray(
            mne.time_frequency.tfr_array_morlet(
                few[None], self._sfreq, self.frequencies, self._cycles, zero_mean=True, verbose="error"
            )[0]
        )


def _inside(values: Array, span: Window) -> slice:
    """At least the nearest one."""
    found = np.flatnonzero((values >= span[0] - 1e-9) & (values <= span[1] + 1e-9))
    nearest = int(np.abs(values - np.mean(span)).argmin())
    return slice(found[0], found[-1] + 1) if len(found) else slice(nearest, nearest + 1)
