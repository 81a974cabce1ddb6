"""How sure a source is: refits in fresh noise, in other windows, to half the trials, and at random places."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, unit
from ..errors import AnalysisError
from .descent import FREE_DIPOLE, Descent, explained, fit_each
from .sequence import fit_steps
from .source_model import FittedSource, SourceFit, Step, is_named
from .whitened_forward import (
    BRAIN_RADIUS,
    Average,
    SourceGeometry,
    WhitenedForward,
    fields_of,
    outside,
    span,
    unmixing,
)
from .windows import samples_in

CONFIDENCE = 0.95
FEWEST_REFITS = 20
_LONGEST_SHIFT = 0.02  # m
_SETTLED = 0.1  # of the noise's variance: the last step was a third of a standard error


@dataclass(frozen=True, eq=False)
class Cloud:
    """Refitted dipoles, and the ellipsoid about their centre of gravity that holds 95 % of them.

    This is the Monte-Carlo ellipsoid of Papadelis et al., with noise that has the measured covariance.
    """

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
    """The Monte-Carlo cloud of one source of a model, with the others held. A seeded source has none."""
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
    fields = fields_of(space, held)
    noise = np.random.default_rng(seed).standard_normal((refits, space.rank))
    leads, slopes = space.leads(position[None])[0], space.slopes(position[None], moment[None])[0]
    samples = outside(moment @ leads + noise, span(fields))
    # The first step is linear in the noise, and taking it for all refits at once halves the work.
    steps = noise @ unmixing(outside(slopes, span(np.vstack([fields, leads]))))
    starts = position + steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / _LONGEST_SHIFT, 1)
    batches = fit_each(Descent(space, FREE_DIPOLE, fields), samples, starts, _SETTLED / space.rank)
    parts = [(fits.positions[:, 0], fits.moments, fits.misfit) for fits in batches]
    positions, moments, misfits = map(np.concatenate, zip(*parts, strict=True))
    centre, covariance = positions.mean(axis=0), np.cov(positions.T) + 1e-24 * np.eye(3)
    distances = np.vecdot(positions - centre, np.linalg.solve(covariance, (positions - centre).T).T)
    gof = 1 - misfits / np.vecdot(samples, samples)
    return Cloud(positions, moments, gof, centre, covariance * np.quantile(distances, CONFIDENCE))


class Chance(NamedTuple):
    """The model's goodness of fit in one source's window, with it free to turn and the others held."""

    gof: float
    random: Array

    @property
    def percentile(self) -> float:
        return float(100 * np.mean(self.random < self.gof))


def against_chance(
    space: WhitenedForward,
    average: Average,
    fit: SourceFit,
    count: int,
    halves: tuple[Average, Average] | None = None,
    seed: int = 0,
) -> dict[str, Chance]:
    """Each source's goodness of fit among those of sources at random places (Aalto thesis, 3.7).

    A place that was fitted to the data beats the others even in noise. So it is fitted anew to the first of
    `halves` and judged on the second; without them, only seeded sources are judged.
    """
    rng = np.random.default_rng(seed)
    radii = BRAIN_RADIUS * space.sphere.radius * rng.random((count, 1)) ** (1 / 3)
    random = space.bases(space.confine(space.sphere.origin + radii * unit(rng.standard_normal((count, 3)))))

    def judge(name: str, model: SourceFit, unseen: Average) -> Chance:
        # The whole window, since the latency of its peak would also favour the source's own place.
        samples = space.whiten(unseen.data[:, samples_in(unseen.times, model.sources[name].window)])
        held = fields_of(space, [source.placed for other, source in model.sources.items() if other != name])
        bases = np.concatenate([space.bases(model.sources[name].placed.position[None]), random])
        misfits = (outside(samples, span(held)) ** 2).sum() - explained(bases, samples, held)
        gof = 1 - misfits / (samples**2).sum()
        return Chance(float(gof[0]), gof[1:])

    chances = {name: judge(name, fit, average) for name, s in fit.sources.items() if s.evidence is None}
    if halves and len(chances) < len(fit.sources):
        refit = fit_steps(space, halves[0], fit.steps, fit.side)
        fitted = [name for name in fit.sources if is_named(name) and name in refit.sources.keys() - chances]
        chances |= {name: judge(name, refit, halves[1]) for name in fitted}
    return chances


MOST_SHIFT, MOST_TURN = 0.005, np.radians(15)


class Stability(NamedTuple):
    shift: float
    turn: float  # radians

    @property
    def stable(self) -> bool:
        return bool(self.shift <= MOST_SHIFT and self.turn <= MOST_TURN)


def stability(space: WhitenedForward, average: Average, fit: SourceFit, nudge: float) -> dict[str, Stability]:
    """The largest changes when all windows come earlier, later, wider or narrower (Hoechstetter, 2.3.5)."""
    times = average.times
    nudge = max(nudge, float(np.diff(times).max(initial=0.0)))  # less would change no sample

    def nudged(step: Step, early: int, late: int) -> Step:
        start, end = np.clip(np.add(step.window, (early * nudge, late * nudge)), times[0], times[-1]).tolist()
        return replace(step, window=(start, end)) if start <= end else step

    refits = [
        fit_steps(space, average, [nudged(step, early, late) for step in fit.steps], fit.side)
        for early in (-1, 1)
        for late in (-1, 1)
    ]
    found = {}
    for name, source in fit.sources.items():
        position, axes = source.placed
        others = [refit.counterpart(name, position) for refit in refits]
        cosine = min(abs(other.axes[0] @ axes[0]) for other in others) if len(axes) == 1 else 1.0
        shift = max(np.linalg.norm(other.position - position) for other in others)
        found[name] = Stability(float(shift), float(np.arccos(min(cosine, 1.0))))
    return found


def split_half(
    space: WhitenedForward, halves: tuple[Average, Average], fit: SourceFit
) -> dict[str, list[float]]:
    """How far each half of the trials puts a source from where all trials do (Buchner et al. 1995)."""
    refits = [fit_steps(space, half, fit.steps, fit.side) for half in halves]
    return {
        name: [float(np.linalg.norm(r.counterpart(name, position).position - position)) for r in refits]
        for name, source in fit.sources.items()
        if source.evidence
        for position in [source.placed.position]
    }
