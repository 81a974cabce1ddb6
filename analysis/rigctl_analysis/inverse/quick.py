"""The quick check of a running average: its signal-to-noise ratio, and one dipole."""

from dataclasses import dataclass

import mne
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..averaging import Averager
from ..errors import AnalysisError
from ..forward.model import SphereForward
from .dipole import CLEAR_DIPOLE, Dipole
from .fitters import DipoleFitter
from .noise import shrink

_FEWEST_TRIALS = 3
_NOISE_UNTIL = 0.2
# Whitening anew costs more than a fit, so live it waits until the trials have grown by this factor.
_RENEWAL = 1.25


@dataclass(frozen=True, kw_only=True)
class QuickFit:
    snr: float | None = None  # whitened field strength at its peak in the window; noise alone gives about 1
    dipole: Dipole | None = None
    no_dipole: str | None = None  # why
    strength: float = 0.0  # the dipole's moment, in standard deviations of its noise
    waveform: NDArray[np.float64] | None = None  # its moment over the whole epoch

    @property
    def is_clear(self) -> bool:
        """Whether the dipole stands out: noise alone also yields one."""
        return self.dipole is not None and self.strength >= CLEAR_DIPOLE


class QuickFitter:
    def __init__(self, averager: Averager) -> None:
        self._averager = averager
        self.info = averager.info.copy()
        self.model: SphereForward | None = None
        self.covariance: mne.Covariance | None = None
        self.fitter: DipoleFitter | None = None
        self._problem: str | None = None
        self._bads: list[str] | None = None
        self._noise_trials = 0

    def warm_up(self) -> None:
        """Loads or compiles the fit, so that the first trials do not wait for it."""
        self.renew()
        if self.model:
            noise = np.random.default_rng(0).normal(size=(self.info["nchan"], 2)) * 1e-13
            DipoleFitter(self.model, None).fit_window(noise, [0.0, 1.0], 1)

    def renew(self, *, exactly: bool = False) -> bool:
        """Follows the bad channels and the noise. Returns whether anything changed."""
        bads, trials = self._averager.bad_channels(), self._averager.noise.trials
        is_due = trials >= _FEWEST_TRIALS and trials > self._noise_trials * (1 if exactly else _RENEWAL)
        if bads == self._bads and not is_due:
            return False
        if bads != self._bads:
            self._bads, self.info["bads"] = bads, bads
            self._build_model()
        self._noise_trials, self.fitter, self.covariance = trials, None, None
        try:
            if trials >= _FEWEST_TRIALS and (raw := self._averager.covariance()):
                self.covariance = shrink(raw, self.info, self._averager.noise.independent_samples)
            if self.model:
                self.fitter, self._problem = DipoleFitter(self.model, self.covariance), None
        except AnalysisError as error:
            self._problem = self._problem or str(error)
        return True

    def __call__(self, condition: str, average: NDArray[np.float64]) -> QuickFit:
        layout, trials = self._averager.layout, self._averager.accepted[condition]
        window = layout.response
        if trials < _FEWEST_TRIALS:
            return QuickFit(no_dipole=f"it needs {_FEWEST_TRIALS} accepted trials, and has {trials}.")
        if not (self.fitter and layout.dipole):
            return QuickFit(snr=self._snr(condition, average), no_dipole=self._problem)
        try:
            dipole = self.fitter.fit_window(average[:, window], layout.times[window], trials)
        except AnalysisError as error:
            return QuickFit(no_dipole=str(error))
        space = self.fitter.space
        pattern = dipole.orientation @ space.leads(np.array([dipole.position]))[0]
        weights = np.zeros(len(average))
        weights[space.picks] = pattern @ space.whitener / (pattern @ pattern)
        # The baseline understates the noise after the stimulus, most of all with few trials.
        early = (layout.times >= 0) & (layout.times <= max(_NOISE_UNTIL, layout.times[window][-1]))
        seen = (
            np.sqrt(np.mean(self._averager.plus_minus(condition, weights)[early] ** 2)) if early.any() else 0
        )
        noise = max(float(seen), 1 / float(np.linalg.norm(pattern)) / trials**0.5)
        misfit = max(dipole.whitened_rms * (1 - dipole.gof) ** 0.5, 1.0)
        return QuickFit(
            snr=self._snr(condition, average) if self.covariance else None,
            dipole=dipole,
            strength=dipole.moment / noise / misfit if self.covariance else 0.0,
            waveform=weights @ average,
        )

    def _build_model(self) -> None:
        self.model, self._problem = None, "the protocol gives no dipole window under [analysis]."
        if self._averager.layout.dipole:
            try:
                self.model, self._problem = SphereForward(self.info), None
            except AnalysisError as error:
                self._problem = str(error)

    def _snr(self, condition: str, average: NDArray[np.float64]) -> float | None:
        layout, trials = self._averager.layout, self._averager.accepted[condition]
        response, before = average[:, layout.response], average[:, layout.noise]
        if before.size and not layout.baseline:  # an amplifier's offset is not signal
            response = response - before.mean(axis=1, keepdims=True)
        if (strength := self._strength(response, trials)) is None:
            return None
        # A covariance from few trials fits its own baselines too well, and makes all else look like signal.
        left = self._strength(self._averager.noise_left(condition), trials)
        return float(strength.max() / max(1.0 if left is None else np.sqrt(np.mean(left**2)), 1.0))

    def _strength(self, data: NDArray[np.float64], trials: int) -> Array | None:
        """The field's strength in each sample, in units of the baseline's noise."""
        if self.fitter and self.covariance:
            return self.fitter.snr(data, trials)
        # Without sensor positions there is no whitener, so each channel is scaled by its own noise.
        noise = self._averager.noise
        if not noise.trials:
            return None
        variances = self._averager.noise_variances()
        good = (variances > 0) & ~np.isin(np.array(self.info["ch_names"])[noise.picks], self.info["bads"])
        power = data[noise.picks[good]] ** 2 / variances[good, None]
        return np.asarray(np.sqrt(trials * power.mean(axis=0))) if good.any() else None
