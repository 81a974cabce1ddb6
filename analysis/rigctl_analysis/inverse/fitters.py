"""Fits of one dipole to an average: in any head, and faster in a sphere."""

import math
from collections.abc import Callable, Iterator, Sequence

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.model import SphereForward
from .descent import FREE_DIPOLE, Descent, best_for_each, best_positions, fit_each, fit_together
from .dipole import Dipole, covariance_from_scatter, noise_variance
from .kernel import KernelProblem, descend
from .source_model import Source
from .whitened_forward import WhitenedForward
from .windows import whitened_gfp

_ONE_DIPOLE = {"dipole": Source()}
_ROUNDING = 1e-12
_COMPILED_STARTS = 8  # each costs little


class GeneralFitter:
    """`data` is always an average of `nave` trials, as (all channels of the head's info, samples)."""

    def __init__(self, space: WhitenedForward) -> None:
        self.space = space
        self._nothing_held = np.empty((0, space.rank))

    def fit(self, data: Array, times: Sequence[float] | Array, nave: float) -> list[Dipole]:
        """A moving dipole: one for each sample, whatever its neighbours hold."""
        samples, root = self._samples(data, times, nave), math.sqrt(nave)
        if not (heard := samples.any(axis=1)).all():
            silent = times[int(heard.argmin())]
            raise AnalysisError(f"The data are all zero at {silent * 1e3:g} ms. Fit another window.")
        fits = self._fit_each(samples, best_for_each(self.space, samples))
        positions, moments, residuals, covariances = map(np.array, zip(*fits, strict=True))
        return Dipole.each(
            times, positions, moments, covariances / nave, root * samples, root * residuals, self.space
        )

    def fit_window(
        self,
        data: Array,
        times: Sequence[float] | Array,
        nave: float,
        scatter: Callable[[Array], Array] | None = None,
    ) -> Dipole:
        """One position and orientation for all samples, described at the peak of its waveform.

        With the trials at hand, `scatter` gives their noise along a waveform, as `Averager.scatter` does.
        """
        samples, root = self._samples(data, times, nave), math.sqrt(nave)
        position, moment, waveform, covariance = self._fit_all(samples)
        if scatter:
            whitened = scatter(waveform)[:, self.space.picks] @ self.space.whitener.T
            covariance = covariance_from_scatter(self.space, whitened, position, moment)
        else:
            covariance *= noise_variance(self.space, samples, nave, position, moment, waveform)
        peak = int(np.abs(waveform).argmax())
        moment = moment * waveform[peak]
        residual = samples[peak] - moment @ self.space.leads(position[None])[0]
        return Dipole.at(
            times[peak], position, moment, covariance, root * samples[peak], root * residual, self.space
        )

    def snr(self, data: Array, nave: float) -> Array:
        """The root mean square of each whitened sample. Noise alone gives 1."""
        if not data[self.space.picks].any():
            return np.zeros(data.shape[1])
        return whitened_gfp(self.space.whiten(data)) * math.sqrt(nave)

    def _fit_each(self, samples: Array, starts: Array) -> Iterator[tuple[Array, ...]]:
        """For each sample the position, the moment, the residual, and the covariance in unit noise."""
        descent = Descent(self.space, FREE_DIPOLE, self._nothing_held)
        for fits in fit_each(descent, samples, starts):
            covariances = descent.covariances(fits)[0]
            yield from zip(fits.positions[:, 0], fits.moments, fits.residual[:, 0], covariances, strict=True)

    def _fit_all(self, samples: Array) -> tuple[Array, Array, Array, Array]:
        """The position, the moment, its waveform of unit length, and the covariance in unit noise."""
        fit = fit_together(self.space, samples, _ONE_DIPOLE, self._nothing_held, {})
        (position, axes), waveform = fit.sources["dipole"], fit.waveforms["dipole"][:, 0]
        size = np.linalg.norm(waveform)
        return position, size * axes[0], waveform / size, fit.covariances["dipole"]

    def _samples(self, data: Array, times: Sequence[float] | Array, nave: float) -> Array:
        """(samples, rank), in units of single-trial noise."""
        if data.ndim != 2 or len(data) != self.space.info["nchan"]:
            raise AnalysisError(
                f"The data have shape {data.shape}. Give all {self.space.info['nchan']} channels, "
                "by samples, in the order of the head model's info."
            )
        if not 0 < nave < np.inf:
            raise AnalysisError(f"An average of {nave:g} trials cannot be fitted. Accept at least one trial.")
        if len(times) != data.shape[1]:
            raise AnalysisError(
                f"There are {len(times)} times for {data.shape[1]} samples. Give one for each."
            )
        if len(times) == 0:
            raise AnalysisError("The window holds no sample. Choose a time or a window inside the epoch.")
        return np.ascontiguousarray(self.space.whiten(data))


class DipoleFitter(GeneralFitter):
    """The same fits by the compiled kernel. `noise` is that of a single trial, or None for MNE's ad hoc."""

    def __init__(self, model: SphereForward, noise: mne.Covariance | None) -> None:
        super().__init__(space := WhitenedForward([model], noise))
        self.model, self.noise = model, space.noise
        self._origin = np.array(model.sphere.origin)
        # Any rotation of whitened channels is as white. This one halves the work, and in single precision
        # the whitener stays in the CPU's cache.
        self._rotation, triangle = np.linalg.qr(space.from_sensors[0])
        rows, columns = np.nonzero(np.abs(triangle) > _ROUNDING * np.abs(triangle).max(axis=0))
        whitener = np.ascontiguousarray(triangle, np.float32)
        self._problem = KernelProblem(model.sensors, whitener, int((columns - rows).max()) + 1, model.reach)
        _ = space.grid  # now, so that the first fit does not wait for it

    def _fit_each(self, samples: Array, starts: Array) -> Iterator[tuple[Array, ...]]:
        turned = zip(samples @ self._rotation, starts - self._origin, strict=True)
        fits = [descend(self._problem, sample[None], start) for sample, start in turned]
        residuals = np.array([fit.residual for fit, _ in fits]) @ self._rotation.T
        for (fit, covariance), residual in zip(fits, residuals, strict=True):
            yield fit.position + self._origin, fit.moment, residual, covariance

    def _fit_all(self, samples: Array) -> tuple[Array, Array, Array, Array]:
        starts = best_positions(
            self.space, samples, self._nothing_held, _ONE_DIPOLE, "dipole", _COMPILED_STARTS
        )
        turned = samples @ self._rotation
        fits = (descend(self._problem, turned, start - self._origin) for start in starts)
        fit, covariance = max(fits, key=lambda found: found[0].explained)
        return fit.position + self._origin, fit.moment, fit.waveform, covariance
