"""Where the descent starts, so that a model needs no guess."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, unit
from ..errors import AnalysisError
from .descent import SIGNS, Descent, State
from .geometry import SourceGeometry, fields_of, mirrored, outside, span
from .steps import Source
from .whitened_forward import WhitenedForward

NO_AXES = np.empty((0, 3))
STARTS = 3
ROUGH_GAIN = 1e-3  # enough to tell which start is best
STARTS_APART = 0.03
LEAST_NEW = 1e-4  # of a field's power: less than this outside the held fields is rounding


def fit_together(
    space: WhitenedForward,
    samples: Array,
    wanted: Mapping[str, Source],
    held: Array,
    known: Mapping[str, SourceGeometry],
) -> tuple[State, dict[str, Array]]:
    """The best fit of one step, and its positions' covariances. `known` are the earlier sources."""
    descent = Descent(space, samples, wanted, held)
    given = {name: start for name in wanted if (start := _given(space, name, wanted, known)) is not None}
    sought = [name for name, source in wanted.items() if name not in given and not source.mirror]
    # In noise, or between two sources, the best grid point is not always on the best hill.
    starts = [
        _start(space, samples, wanted, held, given | {first: SourceGeometry(position, NO_AXES)}, sought)
        for first in sought
        for position in _best_positions(space, samples, held, wanted, first, STARTS)
    ] or [_start(space, samples, wanted, held, given, [])]
    rough = min((descent(start, ROUGH_GAIN) for start in starts), key=lambda state: state.misfit)
    best = descent(rough.sources)
    return best, descent.covariances(best)


def explained(bases: Array, samples: Array, held: Array, *, regional: bool = False) -> Array:
    """The power that a source at each position adds to that of the fields `held`."""
    power = _gains(bases, samples, held)[0]
    return np.asarray(power.sum(axis=1) if regional else power[:, -1])


def _gains(bases: Array, samples: Array, held: Array) -> tuple[Array, Array]:
    """At each position, the power along each blend of `bases`, the best last, and those blends as rows."""
    basis, flat = span(held), bases.reshape(-1, bases.shape[-1])
    overlaps = (flat @ basis.T).reshape(*bases.shape[:2], -1)
    sizes, turns = np.linalg.eigh(np.eye(bases.shape[1]) - overlaps @ overlaps.mT)
    normalise = turns.mT / np.sqrt(np.maximum(sizes, LEAST_NEW))[..., None]
    amplitudes = normalise @ (flat @ outside(samples, basis).T).reshape(*bases.shape[:2], -1)
    power, blends = np.linalg.eigh(amplitudes @ amplitudes.mT)
    return power, blends.mT @ normalise


def _given(
    space: WhitenedForward, name: str, wanted: Mapping[str, Source], known: Mapping[str, SourceGeometry]
) -> SourceGeometry | None:
    """The start that the model itself gives. It has no axes where only its position is given."""
    source = wanted[name]
    if source.position is not None:
        position = np.array(source.position, dtype=float)
        if not space.allows(position):
            raise AnalysisError(f"{name} is seeded outside the brain. Give its position in the head frame.")
        return SourceGeometry(position, NO_AXES)
    if other := source.at or source.start:
        return SourceGeometry(known[other].position, NO_AXES)
    return None if source.mirror else known.get(name)


def _start(
    space: WhitenedForward,
    samples: Array,
    wanted: Mapping[str, Source],
    held: Array,
    given: Mapping[str, SourceGeometry],
    sought: list[str],
) -> dict[str, SourceGeometry]:
    """Places one source after another, each on what those before it leave."""
    placed: dict[str, SourceGeometry] = {}
    for name in dict.fromkeys([*given, *sought]):
        position, axes = given.get(name) or (
            _best_positions(space, samples, held, wanted, name, 1)[0],
            NO_AXES,
        )
        for member in (name, *(other for other, source in wanted.items() if source.mirror == name)):
            where = position if member == name else space.confine(mirrored(space, position))
            keep = member == name and len(axes) == 1 and not wanted[name].regional
            placed[member] = SourceGeometry(
                where, axes if keep else _axes(space, samples, held, where, wanted[member])
            )
            held = np.vstack([held, fields_of(space, [placed[member]])])
    return placed


def _best_positions(
    space: WhitenedForward, samples: Array, held: Array, wanted: Mapping[str, Source], name: str, count: int
) -> list[Array]:
    """The best grid points that lie well apart."""
    (positions, bases), source = space.grid, wanted[name]
    on_side = (positions[:, 0] - space.sphere.origin[0]) * SIGNS.get(source.side or "", 0.0) >= 0
    candidates = positions[on_side]
    power = explained(bases[on_side], samples, held, regional=source.regional)
    if any(other.mirror == name for other in wanted.values()):
        opposite = KDTree(positions).query(mirrored(space, candidates))[1]
        power = power + explained(bases[opposite], samples, held, regional=source.regional)
    best = []
    for _ in range(count):
        best.append(candidates[power.argmax()])
        power[np.linalg.norm(candidates - best[-1], axis=1) < STARTS_APART] = -np.inf
    return best


def _axes(space: WhitenedForward, samples: Array, held: Array, position: Array, source: Source) -> Array:
    lead = space.leads(position[None])[0]
    if np.linalg.norm(position - space.sphere.origin) < 1e-6 and space.orientations == 2:
        raise AnalysisError("MEG sees no source at the centre of the head. Seed it elsewhere.")
    axes = space.visible(lead)
    if source.regional:
        return axes
    if source.orientation and space.orientations == 3:
        radial_first = np.linalg.svd((position - space.sphere.origin)[None])[2]
        axes = radial_first[:1] if source.orientation == "radial" else radial_first[1:]
    elif source.orientation == "radial":
        raise AnalysisError('MEG sees no radial source. Fit this model to EEG, with modality = "eeg".')
    turns, sizes, basis = np.linalg.svd(axes @ lead, full_matrices=False)
    blend = _gains(basis[None], samples, held)[1][0, -1]
    return unit((blend / sizes) @ turns.T @ axes)[None]
