"""Sources at known places, and the linear part of every fit: their waveforms."""

from collections.abc import Collection, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .whitened_forward import WhitenedForward

ALIKE = 0.95  # a correlation
DEPENDENT = 1e-8  # fields that are more alike than this count as one


class SourceGeometry(NamedTuple):
    position: Array
    axes: Array  # (waveforms, 3): a dipole's orientation, or a regional source's two or three


def fields_of(space: WhitenedForward, sources: Collection[SourceGeometry]) -> Array:
    """A row for each axis of each source."""
    rows = [source.axes @ space.leads(source.position[None])[0] for source in sources]
    return np.concatenate([np.empty((0, space.rank)), *rows])


def channel_fields_of(space: WhitenedForward, sources: Collection[SourceGeometry]) -> Array:
    """The same rows over all channels of the info, not whitened. Unused channels get zero."""
    rows = np.concatenate([source.axes @ space.channel_leads(source.position[None])[0] for source in sources])
    fields = np.zeros((len(rows), space.info["nchan"]))
    fields[:, space.picks] = rows
    return fields


def unmixing(fields: Array) -> Array:
    """(rank, fields): takes samples to the least-squares waveforms."""
    return np.asarray(np.linalg.pinv(fields, rtol=DEPENDENT))


def span(fields: Array) -> Array:
    """Orthonormal rows with the same span."""
    _, sizes, rows = np.linalg.svd(fields, full_matrices=False)
    return np.asarray(rows[sizes > DEPENDENT * sizes.max(initial=0.0)])


def outside(rows: Array, basis: Array) -> Array:
    """What orthonormal `basis` leaves of `rows`."""
    return np.asarray(rows - (rows @ basis.T) @ basis) if len(basis) else rows


def alike(space: WhitenedForward, sources: Mapping[str, SourceGeometry]) -> list[tuple[str, str]]:
    """The pairs whose fields are so alike that their waveforms can be large and cancel each other."""
    bases = {name: span(fields_of(space, [source])) for name, source in sources.items()}
    return [(a, b) for a, b in combinations(bases, 2) if np.linalg.norm(bases[a] @ bases[b].T, 2) > ALIKE]


def row_slices(sources: Collection[SourceGeometry]) -> list[slice]:
    ends = np.cumsum([len(source.axes) for source in sources]).tolist()
    return [slice(end - len(source.axes), end) for source, end in zip(sources, ends, strict=True)]


def mirrored(space: WhitenedForward, positions: Array) -> Array:
    return np.asarray(positions * (-1, 1, 1) + (2 * space.sphere.origin[0], 0, 0))
