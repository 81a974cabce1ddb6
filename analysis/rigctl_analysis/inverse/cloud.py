"""The Monte-Carlo confidence ellipsoid (Papadelis et al.), with noise that has the measured covariance."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .descent import LONGEST_STEP
from .geometry import SourceGeometry, fields_of, outside, span
from .source_fit import FittedSource
from .whitened_forward import WhitenedForward

CONFIDENCE = 0.95
FEWEST_REFITS = 20
SETTLED = 0.01  # of the noise's variance: the next step would be a tenth of a standard error
MOST_STEPS = 30
BATCH = 64  # refits at a time, so that their fields stay in the CPU's cache


@dataclass(frozen=True, eq=False)
class Cloud:
    """Refitted dipoles, and the ellipsoid about their centre of gravity that holds 95 % of them."""

    positions: Array
    moments: Array
    gof: Array
    centre: Array
    shape: Array  # the ellipsoid is x · shape⁻¹ x = 1

    @property
    def semi_axes(self) -> Array:
        return np.asarray(np.sqrt(np.linalg.eigvalsh(self.shape).clip(0))[::-1])

    @property
    def volume(self) -> float:
        return float(4 / 3 * np.pi * self.semi_axes.prod())


def cloud_of(space: WhitenedForward, source: FittedSource, refits: int, seed: int = 0) -> Cloud | None:
    """Of one source of a model, with the others held. A seeded source has none."""
    if (evidence := source.evidence) is None:
        return None
    used = space.subset(evidence.sensors)
    return monte_carlo(used, source.placed.position, evidence.moment, refits, seed, evidence.beside)


def monte_carlo(
    space: WhitenedForward,
    position: Array,
    moment: Array,
    refits: int,
    seed: int = 0,
    held: Collection[SourceGeometry] = (),
) -> Cloud:
    """Refits this dipole in the noise of one trial. For an average, scale `moment` by the root of nave."""
    if refits < FEWEST_REFITS:
        raise AnalysisError(f"{refits} refits do not outline an ellipsoid. Use at least {FEWEST_REFITS}.")
    basis = span(fields_of(space, held))
    noise = np.random.default_rng(seed).standard_normal((refits, space.rank))
    samples = outside(moment @ space.leads(position[None])[0] + noise, basis)
    batches = [
        _refit(space, samples[i : i + BATCH], position, moment, basis) for i in range(0, refits, BATCH)
    ]
    positions, moments, misfits = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    centre, covariance = positions.mean(axis=0), np.cov(positions.T) + 1e-24 * np.eye(3)
    distances = np.vecdot(positions - centre, np.linalg.solve(covariance, (positions - centre).T).T)
    gof = 1 - misfits / np.vecdot(samples, samples)
    return Cloud(positions, moments, gof, centre, covariance * np.quantile(distances, CONFIDENCE))


def _refit(
    space: WhitenedForward, samples: Array, start: Array, moment: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Gauss-Newton for all samples side by side. One that overshoots tries a shorter step."""
    count = len(samples)
    positions, moments, misfits = np.tile(start, (count, 1)), np.zeros((count, 3)), np.full(count, np.inf)
    steps, active = np.zeros((count, 3)), np.arange(count)
    for turn in range(MOST_STEPS):
        # All begin at one place, so the first turn needs the fields only once.
        trial = space.confine(positions[active] + steps[active]) if turn else start[None]
        leads = outside(space.leads(trial), held)
        inverse = _inverse(leads @ leads.mT)
        fitted = _times(inverse, _times(leads, samples[active]))
        residual = samples[active] - _times(leads.mT, fitted)
        slopes = outside(space.slopes(trial, fitted if turn else moment[None]), held)
        mimicked = slopes @ leads.mT
        downhill = _times(slopes, residual)
        step = _times(_inverse(slopes @ slopes.mT - mimicked @ inverse @ mimicked.mT), downhill)
        step /= np.maximum(1, np.linalg.norm(step, axis=1, keepdims=True) / LONGEST_STEP)

        misfit = np.vecdot(residual, residual)
        better = misfit < misfits[active]
        taken = active[better]
        positions[taken] = np.broadcast_to(trial, fitted.shape)[better]
        moments[taken], misfits[taken] = fitted[better], misfit[better]
        steps[active] = np.where(better[:, None], step, steps[active] / 3)
        settled = better & (np.vecdot(step, downhill) < SETTLED) & (turn > 0)
        if not len(active := active[~settled]):
            break
    return space.confine(positions + steps), moments, misfits


def _inverse(grams: Array) -> Array:
    """The ridge allows for MEG's silent radial moment."""
    ridge = 1e-10 * np.trace(grams, axis1=1, axis2=2) + 1e-200
    return np.asarray(np.linalg.inv(grams + ridge[:, None, None] * np.eye(3)))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
