"""MEG, EEG or both as independent channels with unit noise in a single trial, and sources' fields in them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import combinations
from statistics import mode
from typing import NamedTuple, Self

import mne
import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.model import LeadFields, SphereForward
from ..forward.sphere import head_sphere
from .noise import noise_spectrum

UNKNOWNS = 6  # of a dipole
COARSE_SPACING = 0.015
BRAIN_RADIUS = 0.88  # of the scalp's radius


class Average(NamedTuple):
    data: Array  # (all channels of the info, samples)
    times: Array
    nave: float

    @classmethod
    def of(cls, evoked: mne.Evoked) -> Self:
        return cls(evoked.data, evoked.times, evoked.nave)


class WhitenedForward:
    """`whitener` takes the rows `picks` of the data to `rank` channels. Fields here are whitened rows.

    `noise` is that of a single trial, or None for MNE's ad hoc values. `sensors` are channel names, which
    may hold wildcards, or channel types; none means all.
    """

    def __init__(
        self, heads: Sequence[LeadFields], noise: mne.Covariance | None, sensors: tuple[str, ...] = ()
    ) -> None:
        self.info, self.sphere = heads[0].info, heads[0].sphere
        self.noise = mne.make_ad_hoc_cov(self.info, verbose="error") if noise is None else noise
        chosen = _matching(self.info, sensors)
        self.heads = [head for head in heads if chosen.intersection(head.picks)]
        spectra = [
            noise_spectrum(self.noise, self.info, sorted(chosen.intersection(head.picks)))
            for head in self.heads
        ]
        self.rank = sum(spectrum.rank for spectrum in spectra)
        if self.rank <= UNKNOWNS:
            raise AnalysisError(
                f"Too few channels: after projectors and flat channels the noise has rank {self.rank}, and a "
                f"source needs {UNKNOWNS + 1}. Choose more sensors, or use a covariance from more trials."
            )
        whiteners = [spectrum.whitener() for spectrum in spectra]
        self.picks = [pick for spectrum in spectra for pick in spectrum.picks]
        self.whitener: Array = block_diag(*whiteners)
        # Unwhitened, channels of different units cannot be summed, so a plain fit is of the commonest type.
        types = np.array([mne.channel_type(self.info, pick) for pick in self.picks])
        colouring = block_diag(*(spectrum.colouring() for spectrum in spectra))
        self.plain: Array = colouring[types == mode(types.tolist())]  # (those channels, rank)
        self.orientations = 3 if any(head.modality == "eeg" for head in self.heads) else 2
        self._mixings = [
            head.mixing[np.isin(head.picks, spectrum.picks)]
            for head, spectrum in zip(self.heads, spectra, strict=True)
        ]
        self.from_sensors = [white @ mixing for white, mixing in zip(whiteners, self._mixings, strict=True)]
        self._subsets: dict[tuple[str, ...], WhitenedForward] = {}

    def subset(self, sensors: tuple[str, ...]) -> "WhitenedForward":
        if sensors and sensors not in self._subsets:
            self._subsets[sensors] = WhitenedForward(self.heads, self.noise, sensors)
        return self._subsets.get(sensors, self)

    def whiten(self, data: Array) -> Array:
        """(all channels, samples) -> (samples, rank)"""
        used = data[self.picks]
        if not (finite := np.isfinite(used).all(axis=1)).all():
            name = self.info["ch_names"][self.picks[finite.argmin()]]
            raise AnalysisError(
                f"{name} holds values that are not finite. "
                "Mark it bad, or leave out the trials in which it dropped out."
            )
        if not used.any():
            raise AnalysisError("The data are all zero. Check the recording, and that a trial was accepted.")
        return used.T @ self.whitener.T

    def leads(self, positions: Array) -> Array:
        """The fields of 1 Am along x, y and z: (positions, 3, rank)."""
        return _mix((head.readings(positions) for head in self.heads), self.from_sensors)

    def slopes(self, positions: Array, moments: Array) -> Array:
        return _mix((head.slopes(positions, moments) for head in self.heads), self.from_sensors)

    def channel_leads(self, positions: Array) -> Array:
        """As the channels see them, not whitened: (positions, 3, picks)."""
        return _mix((head.readings(positions) for head in self.heads), self._mixings)

    def visible(self, leads: Array) -> Array:
        """The orientations that the sensors see, as (..., orientations, 3). MEG alone misses the radial."""
        return np.linalg.eigh(leads @ leads.mT)[1].mT[..., -self.orientations :, :]

    def bases(self, positions: Array) -> Array:
        """Orthonormal rows that span the visible fields at each position: (positions, orientations, rank)."""
        leads = self.leads(positions)
        fields = self.visible(leads) @ leads
        return np.asarray(fields / np.linalg.norm(fields, axis=-1, keepdims=True))

    def confine(self, positions: Array) -> Array:
        for head in self.heads:
            positions = head.confine(positions)
        return positions

    def allows(self, positions: Array) -> Array:
        return np.asarray(np.linalg.norm(self.confine(positions) - positions, axis=-1) < 1e-9)

    def lattice(self, spacing: float) -> Array:
        """Positions that fill the brain, half a step off the origin, where MEG sees nothing."""
        radius = BRAIN_RADIUS * self.sphere.radius
        steps = np.ceil(radius / spacing)
        axis = (np.arange(-steps, steps) + 0.5) * spacing
        cube = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
        positions: Array = self.sphere.origin + cube[np.linalg.norm(cube, axis=1) < radius]
        return positions[self.allows(positions).nonzero()]

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """The positions at which a search begins, and their `bases`."""
        positions = self.lattice(COARSE_SPACING)
        return positions, self.bases(positions)

    @cached_property
    def brain_patterns(self) -> Array:
        """(rank, rank): the covariance of independent sources all over the grid, with equal fields."""
        fields = self.grid[1].reshape(-1, self.rank)
        return fields.T @ fields


def space_of(
    info: mne.Info,
    noise: mne.Covariance | None,
    modality: str | None = None,
    origin: Sequence[float] | None = None,
) -> WhitenedForward:
    """In a spherical head."""
    sphere = head_sphere(info, origin)
    return WhitenedForward([SphereForward(info, sphere, kind) for kind in modalities(modality)], noise)


def modalities(choice: str | None) -> tuple[str | None, ...]:
    """One for each head. `choice` is "meg", "eeg", "both", or None for MEG where it can be used."""
    return ("meg", "eeg") if choice == "both" else (choice,)


def _mix(readings: Iterable[Array], matrices: Sequence[Array]) -> Array:
    # One large product is several times faster than a stack of small ones.
    parts = [
        (part.reshape(-1, part.shape[-1]) @ matrix.T).reshape(len(part), 3, len(matrix))
        for part, matrix in zip(readings, matrices, strict=True)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _matching(info: mne.Info, sensors: Sequence[str]) -> set[int]:
    if not sensors:
        return set(range(info["nchan"]))
    channels = list(enumerate(zip(info["ch_names"], info.get_channel_types(), strict=True)))
    chosen: set[int] = set()
    for pattern in sensors:
        # Neuromag names come with and without a space.
        bare = pattern.replace(" ", "")
        found = {
            i for i, (name, kind) in channels if bare == kind or fnmatchcase(name.replace(" ", ""), bare)
        }
        if not found:
            raise AnalysisError(f'No channel matches "{pattern}". Correct the sensors of this step.')
        chosen |= found
    return chosen


ALIKE = 0.95  # a correlation
DEPENDENT = 1e-8  # fields that are more alike than this count as one


class SourceGeometry(NamedTuple):
    """A source at a known place. What remains to fit, its waveforms, is linear."""

    position: Array
    axes: Array  # (waveforms, 3): a dipole's orientation, or a regional source's two or three


def fields_of(space: WhitenedForward, sources: Collection[SourceGeometry]) -> Array:
    """A row for each axis of each source."""
    rows = [source.axes @ space.leads(source.position[None])[0] for source in sources]
    return np.concatenate([np.empty((0, space.rank)), *rows])


def channel_fields_of(space: WhitenedForward, sources: Collection[SourceGeometry]) -> Array:
    """A row for each axis, over all channels of the info and not whitened. Unused channels get zero."""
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
    """What orthonormal `basis` leaves of `rows`. Both may be stacks."""
    return np.asarray(rows - (rows @ basis.mT) @ basis) if basis.size else rows


def alike(space: WhitenedForward, sources: Mapping[str, SourceGeometry]) -> list[tuple[str, str]]:
    """The pairs whose fields are so alike that their waveforms can be large and cancel each other."""
    bases = {name: span(fields_of(space, [source])) for name, source in sources.items()}
    return [(a, b) for a, b in combinations(bases, 2) if np.linalg.norm(bases[a] @ bases[b].T, 2) > ALIKE]


def row_slices(sources: Collection[SourceGeometry]) -> list[slice]:
    ends = np.cumsum([len(source.axes) for source in sources]).tolist()
    return [slice(end - len(source.axes), end) for source, end in zip(sources, ends, strict=True)]


def mirrored(space: WhitenedForward, positions: Array) -> Array:
    return np.asarray(positions * (-1, 1, 1) + (2 * space.sphere.origin[0], 0, 0))
