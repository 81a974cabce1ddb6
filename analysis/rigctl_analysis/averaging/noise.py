"""The covariance of single-trial noise, from baselines filtered like the average."""

import numpy as np
from numpy.typing import NDArray

from .filters import EpochFilter
from .layout import Layout
from .settings import Settings

# Neighbouring samples of filtered noise are nearly alike, so more of them would add cost and no knowledge.
_MOST_SAMPLES = 64


class NoiseSum:
    def __init__(
        self, settings: Settings, layout: Layout, epoch_filter: EpochFilter, picks: NDArray[np.intp]
    ) -> None:
        self.picks = picks
        self.trials = 0
        self._products = np.zeros((len(picks), len(picks)))
        count = layout.noise.stop - layout.noise.start
        taken = np.unique(
            np.linspace(layout.noise.start, layout.noise.stop - 1, min(count, _MOST_SAMPLES)).round()
        )
        weights = np.zeros((len(taken), len(layout.times)))
        weights[np.arange(len(taken)), taken.astype(int)] = 1.0
        if len(taken) and not settings.baseline and not settings.highpass:
            weights -= weights.mean(axis=0)  # an amplifier's offset is not noise
        rows = epoch_filter.rows(weights)
        used = np.flatnonzero(rows.any(axis=0))
        self._span = slice(used[0], used[-1] + 1) if len(taken) > 1 else slice(0, 0)
        self._rows = np.ascontiguousarray(rows[:, self._span])
        bandwidth = settings.lowpass.cutoff if settings.lowpass else layout.sfreq / 2
        self._independent_per_trial = max(min(len(taken), 2 * bandwidth * count / layout.sfreq) - 1, 1.0)

    def add(self, padded: NDArray[np.float64]) -> None:
        if self._rows.size and len(self.picks):
            baseline = (self._rows @ padded[self._span])[:, self.picks]
            self._products += baseline.T @ baseline
            self.trials += 1

    @property
    def covariance(self) -> NDArray[np.float64]:
        return self._products / (self.trials * len(self._rows))

    @property
    def variances(self) -> NDArray[np.float64]:
        return self._products.diagonal() / (self.trials * len(self._rows))

    @property
    def independent_samples(self) -> float:
        return self.trials * self._independent_per_trial
