"""The noise of single trials, from their baselines."""

import numpy as np
from numpy.typing import NDArray

from .epochs import EpochFilter
from .settings import EpochWindows, Settings

# Neighbouring samples of filtered noise are nearly alike, so more of them would add cost and no knowledge.
_MOST_SAMPLES = 64
_BATCH = 8  # trials; one large product is quicker than several small ones


class NoiseSum:
    """The covariance of single-trial noise, from baselines filtered like the average."""

    def __init__(
        self, settings: Settings, layout: EpochWindows, epoch_filter: EpochFilter, picks: NDArray[np.intp]
    ) -> None:
        self.picks = picks
        self.trials = 0
        self._products = np.zeros((len(picks), len(picks)))
        count = layout.noise.stop - layout.noise.start
        weights = layout.picking(layout.noise, _MOST_SAMPLES)
        if len(weights) and not settings.baseline and not settings.highpass:
            weights -= weights.mean(axis=0)  # an amplifier's offset is not noise
        self._probe = epoch_filter.probe(weights if len(weights) > 1 else weights[:0])
        self._batch: list[NDArray[np.float64]] = []
        self._squares = np.zeros(len(picks))
        bandwidth = settings.lowpass.cutoff if settings.lowpass else layout.sfreq / 2
        self._independent_per_trial = max(min(len(weights), 2 * bandwidth * count / layout.sfreq) - 1, 1.0)

    def add(self, padded: NDArray[np.float64]) -> None:
        if self._probe.count and len(self.picks):
            self._batch.append(baseline := self._probe(padded).take(self.picks, axis=1))
            self._squares += np.einsum("tc,tc->c", baseline, baseline)
            self.trials += 1
            if len(self._batch) == _BATCH:
                self._products, self._batch = self._all_products(), []

    @property
    def covariance(self) -> NDArray[np.float64]:
        return self._all_products() / (self.trials * self._probe.count)

    @property
    def variances(self) -> NDArray[np.float64]:
        return self._squares / (self.trials * self._probe.count)

    @property
    def independent_samples(self) -> float:
        return self.trials * self._independent_per_trial

    def _all_products(self) -> NDArray[np.float64]:
        waiting = np.concatenate([np.empty((0, len(self.picks))), *self._batch])
        return self._products + waiting.T @ waiting
