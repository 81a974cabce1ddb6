"""Fits of one dipole in any head. All samples of a moving dipole descend together."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, unit
from ..errors import AnalysisError
from .dipole import Dipole, confidence_volume
from .sequence import fit_steps
from .steps import Source, Step
from .whitened_forward import Average, WhitenedForward

LONGEST_STEP, SHORTEST_STEP = 0.02, 2e-5
MOST_STEPS = 60
BATCH = 128  # samples at a time, so that memory does not grow with the window


class _State(NamedTuple):
    """A row for each sample."""

    positions: Array
    bases: Array
    moments: Array
    residuals: Array


class GeneralFitter:
    """Called like `DipoleFitter`, which is faster but knows only the sphere."""

    def __init__(self, space: WhitenedForward) -> None:
        self._space = space

    def fit(self, data: Array, times: Array, nave: float) -> list[Dipole]:
        samples = self._space.whiten(data)
        if not (heard := samples.any(axis=1)).all():
            silent = times[heard.argmin()]
            raise AnalysisError(f"The data are all zero at {silent * 1e3:g} ms. Fit another window.")
        parts = (slice(first, first + BATCH) for first in range(0, len(times), BATCH))
        return [dipole for part in parts for dipole in self._dipoles(samples[part], times[part], nave)]

    def fit_window(self, data: Array, times: Array, nave: float) -> Dipole:
        step = Step(window=(times[0], times[-1]), fit={"dipole": Source()})
        return fit_steps(self._space, Average(data, times, nave), [step]).sources["dipole"].dipole

    def _dipoles(self, samples: Array, times: Array, nave: float) -> list[Dipole]:
        state, information = self._descend(samples)
        powers, covariances = np.vecdot(samples, samples), np.linalg.pinv(information) / nave
        return [
            Dipole(
                latency=float(times[row]),
                position=tuple(state.positions[row].tolist()),
                orientation=tuple(unit(state.moments[row]).tolist()),
                moment=float(np.linalg.norm(state.moments[row])),
                gof=float(1 - residual @ residual / powers[row]),
                confidence_volume=confidence_volume(covariances[row]),
                whitened_rms=float(np.sqrt(nave * powers[row] / self._space.rank)),
                covariance=covariances[row],
            )
            for row, residual in enumerate(state.residuals)
        ]

    def _descend(self, samples: Array) -> tuple[_State, Array]:
        """Gauss-Newton steps from the best grid point. One that does not help is tried a third as long."""
        grid = self._space.grid
        overlaps = (grid.bases.reshape(-1, self._space.rank) @ samples.T).reshape(*grid.bases.shape[:2], -1)
        state = self._at(grid.positions[(overlaps**2).sum(axis=1).argmax(axis=0)], samples)
        information, steps = self._linearise(state)
        for _ in range(MOST_STEPS):
            if not len(rows := np.flatnonzero(np.linalg.norm(steps, axis=1) > SHORTEST_STEP)):
                break
            trial = self._at(self._space.confine(state.positions[rows] + steps[rows]), samples[rows])
            better = (trial.residuals**2).sum(axis=1) < (state.residuals[rows] ** 2).sum(axis=1)
            steps[rows[~better]] /= 3
            if better.any():
                taken = _State(*(values[better] for values in trial))
                for values, new in zip(state, taken, strict=True):
                    values[rows[better]] = new
                information[rows[better]], steps[rows[better]] = self._linearise(taken)
        return state, information

    def _at(self, positions: Array, samples: Array) -> _State:
        leads = self._space.leads(positions)
        axes = self._space.visible(leads)
        fields = axes @ leads  # orthogonal, since the axes are singular vectors
        sizes = np.linalg.norm(fields, axis=-1)
        bases = fields / sizes[..., None]
        amplitudes = np.vecdot(bases, samples[:, None])
        moments = np.einsum("no,nox->nx", amplitudes / sizes, axes)
        return _State(positions, bases, moments, samples - np.einsum("no,nor->nr", amplitudes, bases))

    def _linearise(self, state: _State) -> tuple[Array, Array]:
        """Counts only changes of the field that no new moment could make."""
        slopes = self._space.slopes(state.positions, state.moments)
        slopes -= (slopes @ state.bases.mT) @ state.bases
        information = slopes @ slopes.mT
        inverse = np.linalg.pinv(information)
        steps = np.vecdot(inverse, np.vecdot(slopes, state.residuals[:, None])[:, None])
        # At the skull, the best step along it.
        probes = state.positions + SHORTEST_STEP * unit(steps)
        outward = unit(probes - self._space.confine(probes))
        yielding = np.vecdot(inverse, outward[:, None])
        steps -= yielding * (np.vecdot(steps, outward) / (np.vecdot(yielding, outward) + 1e-300))[:, None]
        return information, steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / LONGEST_STEP, 1)
