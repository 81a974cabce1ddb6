"""Fits of one dipole to an average."""

import math
from collections.abc import Sequence

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.model import SphereForward
from .dipole import Dipole, confidence_volume
from .grid_search import GridSearch
from .kernel import Problem, Source, descend
from .whitening import noise_spectrum

UNKNOWNS = 6


class DipoleFitter:
    """A head model whitened by a single-trial noise covariance, or by MNE's ad hoc one for `None`.

    `data` is always an average of `nave` trials, as (all channels of the model's info, samples).
    `whitener` takes its rows `picks` to `rank` independent channels of unit single-trial noise.
    """

    def __init__(self, model: SphereForward, noise: mne.Covariance | None) -> None:
        if noise is None:
            noise = mne.make_ad_hoc_cov(model.info, verbose="error")
        spectrum = noise_spectrum(noise, model.info, model.picks)
        if spectrum.rank <= UNKNOWNS:
            raise AnalysisError(
                f"Too few channels: after projectors and flat channels the noise has rank {spectrum.rank}, "
                f"and a dipole needs {UNKNOWNS + 1}. Use more channels, or a covariance from more trials."
            )
        self.model = model
        self.noise = noise
        self.picks = spectrum.picks
        self.rank = spectrum.rank
        self.whitener = spectrum.whitener()
        from_channels = np.zeros((self.rank, len(model.picks)))
        from_channels[:, np.isin(model.picks, self.picks)] = self.whitener
        # In single precision it stays in the CPU's cache.
        from_sensors = (from_channels @ model.mixing).astype(np.float32)
        self._problem = Problem(model.sensors, from_sensors, model.reach)
        self._grid = GridSearch(model.grid, from_channels)

    def fit(self, data: Array, times: Sequence[float] | Array, nave: float) -> list[Dipole]:
        """A moving dipole: one for each sample, whatever its neighbours hold."""
        samples = self._samples(data, times, nave)
        if not samples.any(axis=1).all():
            silent = times[int(samples.any(axis=1).argmin())]
            raise AnalysisError(f"The data are all zero at {silent * 1e3:g} ms. Fit another window.")
        starts = self._grid.best_for_each(samples) - self.model.sphere.origin
        return [
            self._dipole(*descend(self._problem, sample[None], start), sample, time, nave)
            for sample, start, time in zip(samples, starts, times, strict=True)
        ]

    def fit_window(self, data: Array, times: Sequence[float] | Array, nave: float) -> Dipole:
        """One position and orientation for all samples, described at the peak of its waveform."""
        samples = self._samples(data, times, nave)
        source, spread = self._search(samples)
        if len(samples) > 1:
            # Filtered noise does not average out from sample to sample. The residual shows how much is left.
            spread *= max(1.0, nave * float(source.residual @ source.residual) / (self.rank - UNKNOWNS))
        peak = int(np.abs(source.waveform).argmax())
        at_peak = source._replace(moment=source.moment * source.waveform[peak])
        return self._dipole(at_peak, spread, samples[peak], times[peak], nave)

    def snr(self, data: Array, nave: float) -> Array:
        """The root mean square of each whitened sample. Noise alone gives 1."""
        return np.asarray(np.sqrt(nave * (self._whiten(data, nave) ** 2).mean(axis=1)))

    def _search(self, samples: Array) -> tuple[Source, Array]:
        starts = self._grid.candidates(samples) - self.model.sphere.origin
        fits = (descend(self._problem, samples, start) for start in starts)
        return max(fits, key=lambda fit: fit[0].explained)

    def _dipole(self, source: Source, spread: Array, sample: Array, time: float, nave: float) -> Dipole:
        power = float(sample @ sample)
        residual = sample - source.moment @ source.lead
        strength = math.hypot(*source.moment)
        covariance = spread / nave
        return Dipole(
            latency=float(time),
            position=tuple((source.position + self.model.sphere.origin).tolist()),
            orientation=tuple((source.moment / strength).tolist()),
            moment=strength,
            gof=max(0.0, 1 - float(residual @ residual) / power),
            confidence_volume=confidence_volume(covariance),
            whitened_rms=math.sqrt(nave * power / self.rank),
            covariance=covariance,
        )

    def _samples(self, data: Array, times: Sequence[float] | Array, nave: float) -> Array:
        samples = self._whiten(data, nave)
        if len(times) != len(samples):
            raise AnalysisError(
                f"There are {len(times)} times for {len(samples)} samples. Give one for each."
            )
        if len(samples) == 0:
            raise AnalysisError("The window holds no sample. Choose a time or a window inside the epoch.")
        if not samples.any():
            raise AnalysisError("The data are all zero. Check the recording, and that a trial was accepted.")
        return samples

    def _whiten(self, data: Array, nave: float) -> Array:
        """(samples, rank), in units of single-trial noise."""
        names = self.model.info["ch_names"]
        if data.ndim != 2 or len(data) != len(names):
            raise AnalysisError(
                f"The data have shape {data.shape}. Give all {len(names)} channels, by samples, "
                "in the order of the head model's info."
            )
        if not 0 < nave < np.inf:
            raise AnalysisError(f"An average of {nave:g} trials cannot be fitted. Accept at least one trial.")
        used = data[self.picks]
        finite = np.isfinite(used).all(axis=1)
        if not finite.all():
            raise AnalysisError(
                f"{names[self.picks[finite.argmin()]]} holds values that are not finite. "
                "Mark it bad, or leave out the trials in which it dropped out."
            )
        return np.ascontiguousarray(used.T @ self.whitener.T)
