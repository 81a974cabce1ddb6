"""A source model for several sites of the body, whose sources lie where each site's field puts them.

One dipole for two fingers sees the nearer well and the farther weakly, which biases any contrast of them.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .descent import explained, fit_together
from .source_model import Source, SourceFit
from .whitened_forward import (
    Average,
    SourceGeometry,
    WhitenedForward,
    fields_of,
    outside,
    row_slices,
    span,
    unmixing,
)
from .windows import samples_in

FARTHEST = 0.03  # m from the pooled source: beyond it, a fit has found another area
_SPACING = 0.0075
# Powers, in units of the noise. They are lenient: a needless split costs some noise, a missed one a bias.
_CLEAR = 12.0  # of a source at one site
_DIFFERENT = 6.0  # what the sites' own places add, for each site but one


class SiteSources(NamedTuple):
    own: dict[str, SourceGeometry]  # those that have a place of their own at this site
    unplaced: list[str]  # those that the site's own data do not place


def fit_sites(space: WhitenedForward, fit: SourceFit, sites: Mapping[str, Average]) -> dict[str, SiteSources]:
    """Each site's own sources. A source gets them only if the sites differ in where it lies.

    Seeded sources stay, and so does a source at a site where it does not stand out from the noise.
    """
    pooled = {name: source.placed for name, source in fit.sources.items()}
    found = {site: SiteSources({}, []) for site in sites}
    trials = [average.nave for average in sites.values()]
    for (name, source), rows in zip(fit.sources.items(), row_slices(pooled.values()), strict=True):
        if source.evidence is None:
            continue
        within = samples_in(fit.times, source.window)
        course = np.linalg.svd(fit.waveforms[rows, within], full_matrices=False)[2][0]
        # However alike neighbouring samples are, this mean of them has no more noise than one.
        course = course / np.abs(course).sum()
        maps = {site: course @ space.whiten(average.data[:, within]) for site, average in sites.items()}
        others = {other: placed for other, placed in pooled.items() if other != name}
        mean = np.average(list(maps.values()), axis=0, weights=trials)
        nearby = _nearby(space, source.placed.position)
        shared = _refit(space, mean, source.placed, nearby, fields_of(space, others.values()))
        clear, gain = {}, 0.0
        for site, field in maps.items():
            held = fields_of(space, (others | found[site].own).values())
            moved = _refit(space, field, source.placed, nearby, held)
            power, as_shared = (sites[site].nave * _power(space, field, at, held) for at in (moved, shared))
            is_near = np.linalg.norm(moved.position - source.placed.position) <= FARTHEST
            if is_near and power > _CLEAR:
                clear[site], gain = moved, gain + power - as_shared
            else:
                found[site].unplaced.append(name)
        for site, moved in clear.items() if gain > _DIFFERENT * (len(sites) - 1) else ():
            found[site].own[name] = moved
    return found


def site_weights(
    space: WhitenedForward, fit: SourceFit, sites: Sequence[Mapping[str, SourceGeometry]]
) -> Array:
    """As `fit.weights`, given each stimulated site's own sources. A source is the sum of its dipoles."""
    places = [
        _distinct(own.get(name, source.placed) for own in sites) for name, source in fit.sources.items()
    ]
    placed = [each for of_source in places for each in of_source]
    apart = unmixing(fields_of(space, placed)).T @ space.whitener
    rows = iter(row_slices(placed))
    weights = np.zeros_like(fit.weights)
    weights[:, space.picks] = np.vstack([sum(apart[next(rows)] for _ in of_source) for of_source in places])
    return weights


def _distinct(sources: Iterable[SourceGeometry]) -> list[SourceGeometry]:
    return list({id(source): source for source in sources}.values())


def _nearby(space: WhitenedForward, position: Array) -> tuple[Array, Array]:
    """The places from which a site's fit may start, and their `bases`."""
    axis = np.arange(-FARTHEST, FARTHEST + 1e-9, _SPACING)
    offsets = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    positions = space.confine(position + offsets[np.linalg.norm(offsets, axis=1) < FARTHEST - _SPACING / 2])
    return positions, space.bases(positions)


def _refit(
    space: WhitenedForward, field: Array, start: SourceGeometry, nearby: tuple[Array, Array], held: Array
) -> SourceGeometry:
    """A regional source keeps its axes, and a dipole its sign, so that the waveforms keep their meaning."""
    is_regional = len(start.axes) > 1
    # A descent from the pooled place can end on its far side, with the opposite sign, a finger's width away.
    best = nearby[0][explained(nearby[1], field[None], held, regional=is_regional).argmax()]
    wanted = {"": Source(regional=is_regional, start="best")}
    found = fit_together(space, field[None], wanted, held, {"best": SourceGeometry(best, start.axes)})
    position, axes = found.sources[""]
    if is_regional:
        return SourceGeometry(position, start.axes)
    return SourceGeometry(position, -axes if axes[0] @ start.axes[0] < 0 else axes)


def _power(space: WhitenedForward, field: Array, source: SourceGeometry, held: Array) -> float:
    """What the source explains of the field, beyond the fields `held`."""
    return float(((span(outside(fields_of(space, [source]), span(held))) @ field) ** 2).sum())
