"""The quick check of a running average: its signal-to-noise ratio, and one dipole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import mne
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtr

from ..arrays import Array
from ..averaging import Averager
from ..errors import AnalysisError
from ..forward.model import SphereForward
from .dipole import FEWEST_SUB_AVERAGES, Dipole
from .fitters import DipoleFitter
from .noise import shrink

_FEWEST_TRIALS = 3
# In standard deviations. It allows for the search over positions and latencies, and for a look after every
# trial. The benchmark `certainty` counts how often real noise reaches it.
_ABOVE_NOISE = 4.8
_IN_SIGHT = 4.2  # noise seldom reaches it, and a weak response soon does
# Whitening anew costs more than a fit, so live it waits until the trials have grown by this factor.
_RENEWAL = 1.25


@dataclass(frozen=True, kw_only=True)
class QuickFit:
    snr: float | None = None  # whitened field strength at its peak in the window; noise alone gives about 1
    dipole: Dipole | None = None
    no_dipole: str | None = None  # why
    strength: float = 0.0  # the dipole's moment, in standard deviations of its noise
    is_found: bool = False  # whether the trials' scores show a response, in the window or outside it
    waveform: NDArray[np.float64] | None = None  # its moment over the whole epoch

    @property
    def is_clear(self) -> bool:
        """Whether the dipole stands out: noise alone also yields one."""
        return self.dipole is not None and self.strength >= _ABOVE_NOISE

    @property
    def is_faint(self) -> bool:
        """Whether the dipole, if there is one, is not even near to standing out."""
        return self.strength < _IN_SIGHT

    @property
    def has_response(self) -> bool:
        return self.is_found or self.is_clear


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
        """Follows the bad channels, the head and the noise. Returns whether anything changed."""
        if self._averager.head.renew(exactly=exactly):
            self.info["dev_head_t"] = mne.Transform("meg", "head", self._averager.head.position)
            self._bads = None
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
        if (drift := self._averager.drift(condition)) is not None:
            average = average - drift
        response, before = average[:, window], average[:, layout.noise]
        if before.size and not layout.baseline:  # an amplifier's offset is not signal
            response = response - before.mean(axis=1, keepdims=True)
        scatter = partial(self._averager.scatter, condition)
        snr, is_found = (
            self._snr(response, scatter, trials),
            self._averager.responses.conditions[condition].is_found,
        )
        if not (self.fitter and layout.dipole):
            return QuickFit(snr=snr, is_found=is_found, no_dipole=self._problem)
        has_scatter = trials >= FEWEST_SUB_AVERAGES
        try:
            dipole = self.fitter.fit_window(
                average[:, window], layout.times[window], trials, scatter if has_scatter else None
            )
        except AnalysisError as error:
            return QuickFit(is_found=is_found, no_dipole=str(error))
        space = self.fitter.space
        pattern = dipole.orientation @ space.leads(np.array([dipole.position]))[0]
        weights = np.zeros(len(average))
        weights[space.picks] = pattern @ space.whitener / (pattern @ pattern)
        strength = 0.0
        if self.covariance and has_scatter:
            peak = layout.times[window] == dipole.latency
            least_noise = 1 / float(np.linalg.norm(pattern)) / trials**0.5
            strength = _as_normal(weights @ response @ peak, scatter(peak) @ weights, least_noise)
        return QuickFit(
            snr=snr,
            # A dipole that noise has placed could be anywhere, whatever the slopes around it say.
            dipole=dipole if strength >= _ABOVE_NOISE else dipole.without_region(),
            strength=strength,
            is_found=is_found,
            waveform=weights @ average,
        )

    def _build_model(self) -> None:
        self.model, self._problem = None, "the protocol gives no dipole window under [analysis]."
        if self._averager.layout.dipole:
            try:
                self.model, self._problem = SphereForward(self.info), None
            except AnalysisError as error:
                self._problem = str(error)

    def _snr(self, response: Array, scatter: Callable[[Array], Array], trials: int) -> float | None:
        if (strength := self._strength(response, trials)) is None:
            return None
        # The baseline understates the noise after the stimulus, most of all with few trials.
        noise = self._strength(scatter(np.arange(len(strength)) == strength.argmax()).T, trials)
        return float(strength.max() / max(1.0 if noise is None else np.linalg.norm(noise), 1.0))

    def _strength(self, data: Array, trials: int) -> Array | None:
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


def _as_normal(value: float, scatter: Array, least_noise: float) -> float:
    """Student's t of a value with this scatter, as the normal deviate that is as rare."""
    t = value / max(float(np.linalg.norm(scatter)), least_noise)
    return float(-ndtri(stdtr(len(scatter) - 1, -t)))
