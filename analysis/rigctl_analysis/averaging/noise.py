"""The noise of single trials, and how far the response stands out of it in each."""

from collections import defaultdict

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


_START, _STOP, _BINS = 0.02, 0.16, 7  # SI and SII, clear of any stimulus artefact
_FIRST_WHITENING = 10  # trials; it is renewed each time their number doubles
_SHRINKAGE = 0.1


class ResponseTracker:
    """A trial's score is its whitened projection on the sum of its condition's earlier trials.

    No trial is compared with itself, so without a response the scores scatter around zero.
    """

    def __init__(self, layout: EpochWindows, epoch_filter: EpochFilter, noise: NoiseSum) -> None:
        self._noise = noise
        bins = np.floor((layout.times - _START) / (_STOP - _START) * _BINS)
        weights = np.array([bins == index for index in range(_BINS)], dtype=float)
        weights = weights[weights.any(axis=1)]
        self._probe = epoch_filter.probe(weights / weights.sum(axis=1, keepdims=True))
        self._sums: dict[str, NDArray[np.float64]] = {}
        self._precision: NDArray[np.float64] | None = None
        self._renew_at = _FIRST_WHITENING
        self._bad = np.zeros(0, dtype=bool)
        # One for each accepted trial; NaN until there is a template.
        self.scores: dict[str, list[float]] = defaultdict(list)

    def add(self, condition: str, padded: NDArray[np.float64], bad: NDArray[np.bool_]) -> None:
        if not self._probe.count or not self._noise.trials:
            return
        bad = bad[self._noise.picks]
        if self._noise.trials >= self._renew_at or (self._precision is not None and (bad != self._bad).any()):
            self._renew(bad)
        features = self._probe(padded).take(self._noise.picks, axis=1)
        template = self._sums.setdefault(condition, np.zeros_like(features))
        score = np.nan
        if (
            self._precision is not None
            and (norm := np.vdot(weighted := template @ self._precision, template)) > 0
        ):
            score = np.vdot(weighted, features) / np.sqrt(norm)
        self.scores[condition].append(float(score))
        template += features

    def _renew(self, bad: NDArray[np.bool_]) -> None:
        self._renew_at, self._bad = 2 * self._noise.trials, bad
        covariance = self._noise.covariance
        scale = np.sqrt(covariance.diagonal())
        scale = np.divide(~bad, scale, out=np.zeros_like(scale), where=scale > 0)
        share = max(_SHRINKAGE, len(scale) / (len(scale) + self._noise.independent_samples))
        correlation = (1 - share) * covariance * np.outer(scale, scale) + share * np.eye(len(scale))
        self._precision = np.linalg.inv(correlation) * np.outer(scale, scale)
