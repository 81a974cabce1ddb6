"""Fit, average the positions over participants, seed back, refit the orientation (Hoechstetter 2001, 2.4)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Window
from ..forward.sphere import Sphere
from .sequence import fit_steps, withheld_notes
from .source_model import Source, SourceFit, Step, StepResult, is_named
from .waveforms import describe_model
from .whitened_forward import Average, SourceGeometry, WhitenedForward

_FARTHEST = 0.25  # of the head's radius from the group's median: such a fit has found something else


class SeedSource(NamedTuple):
    """A source in terms that all heads share. The sphere stands in for the study's Talairach frame."""

    place: Array  # from the sphere's origin, in units of its radius
    axes: Array  # (waveforms, 3)
    fits: int = 1


def seeds_of(fit: SourceFit) -> dict[str, SeedSource]:
    return {
        name: SeedSource((source.placed.position - fit.sphere.origin) / fit.sphere.radius, source.placed.axes)
        for name, source in fit.sources.items()
        if is_named(name)
    }


def mean_seed(seeds: Sequence[SeedSource]) -> SeedSource:
    places = np.array([seed.place for seed in seeds])
    distances = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    near = distances <= max(_FARTHEST, np.median(distances))
    kept = [seed for seed, is_near in zip(seeds, near, strict=True) if is_near]
    axes = [_common_axis(np.array(rows)) for rows in zip(*(seed.axes for seed in kept), strict=False)]
    return SeedSource(places[near].mean(axis=0), np.array(axes), len(kept))


def seeded(
    steps: Sequence[Step], seeds: Mapping[str, SeedSource], sphere: Sphere, confine: Callable[[Array], Array]
) -> list[Step]:
    """The same steps, with these sources held in place and free to turn."""

    def held(source: Source, seed: SeedSource) -> Source:
        # The mean of many heads can lie outside this one's skull.
        x, y, z = confine(sphere.origin + sphere.radius * seed.place).tolist()
        return replace(source, position=(x, y, z), side=None, at=None, start=None, mirror=None)

    return [
        replace(
            step, fit={name: held(s, seeds[name]) if name in seeds else s for name, s in step.fit.items()}
        )
        for step in steps
    ]


def aligned(fit: SourceFit, seeds: Mapping[str, SeedSource]) -> SourceFit:
    """Reverses each axis that points against the group's, so that no waveform is averaged upside down."""
    sources, signs = {}, []
    for name, source in fit.sources.items():
        axes = source.placed.axes
        common = seeds[name].axes if name in seeds else axes
        turns = np.where((axes * common).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
        sources[name] = replace(source, placed=source.placed._replace(axes=turns * axes))
        signs.append(turns)
    sign = np.concatenate(signs)
    return replace(
        fit,
        sources=sources,
        waveforms=sign * fit.waveforms,
        weights=sign * fit.weights,
        fields=sign * fit.fields,
    )


def completed(space: WhitenedForward, average: Average, own: SourceFit, pooled: SourceFit) -> SourceFit:
    """The model `pooled`, which rests on more trials, on this average. What `own` has placed stays."""
    sources = {
        name: own.sources[name] if is_named(name) and name in own.sources else replace(source, evidence=None)
        for name, source in pooled.sources.items()
    }
    found = {name: StepResult(s.placed, s.window, s.evidence, {}) for name, s in sources.items()}
    fit = describe_model(
        space, average, found, own.steps, own.side, {n: s.labels for n, s in sources.items()}
    )
    return replace(fit, notes=(*withheld_notes(pooled.withheld), *fit.notes), withheld=pooled.withheld)


def _common_axis(axes: Array) -> Array:
    """The line that they lie along, pointing as most of them do."""
    line = np.linalg.svd(axes)[2][0]
    return np.asarray(line if (axes @ line).sum() >= 0 else -line)


def seeded_fit(
    space: WhitenedForward,
    average: Average,
    seeds: Mapping[str, SourceGeometry],
    window: Window,
    *,
    turn: bool,
) -> SourceFit:
    """The waveforms of sources that another recording has placed.

    With `turn` the orientations are fitted to `window`; else they are kept. Signs follow the seeds.
    """
    sources = {name: Source(position=tuple(seed.position.tolist())) for name, seed in seeds.items()}
    steps = [Step(window=window, fit=sources)]
    found = {name: StepResult(seed, window, None, {}) for name, seed in seeds.items()}
    fit = fit_steps(space, average, steps) if turn else describe_model(space, average, found, steps, None)
    return aligned(fit, {name: SeedSource(*seed) for name, seed in seeds.items()})
