"""The general fit, of any sources in any head: a grid search for the start, then a descent.

The descent is Levenberg-Marquardt on positions and orientations, with the waveforms solved at every step.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..arrays import Array, unit
from ..errors import AnalysisError
from ..forward.areas import AREAS
from .source_model import Source
from .whitened_forward import (
    DEPENDENT,
    SourceGeometry,
    WhitenedForward,
    fields_of,
    mirrored,
    outside,
    span,
)

_LONGEST_STEP, _AT_EDGE = 0.02, 2e-5  # m
_LEAST_GAIN = 3e-6  # of the misfit
_ROUGH_GAIN = 1e-3  # enough to tell which start is best
_MOST_TRIES = 150
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-10, 1e-4, 1e3
_SIGNS = {"left": -1.0, "right": 1.0}
_STARTS, _STARTS_APART = 3, 0.03
_LEAST_NEW = 1e-4  # of a field's power: less than this outside the held fields is rounding
_SAMPLES_AT_ONCE = 64  # so that their fields stay in the CPU's cache
NO_AXES = np.empty((0, 3))
FREE_DIPOLE = {"dipole": Source(regional=True)}  # in one sample, a regional source is a dipole


class Fits(NamedTuple):
    """Independent fits of the same sources. The first axis of every array runs over the fits."""

    positions: Array  # (fits, sources, 3)
    axes: Array  # (fits, waveforms, 3)
    leads: Array  # (fits, sources, 3, rank)
    basis: Array  # orthonormal rows that span the sources' fields
    waveforms: Array  # (fits, samples, waveforms)
    residual: Array  # (fits, samples, rank)
    misfit: Array

    @property
    def moments(self) -> Array:
        """The moment of a single source in a single sample: (fits, 3)."""
        return (self.waveforms @ self.axes)[:, 0]

    def take(self, rows: NDArray[np.intp]) -> "Fits":
        return Fits(*(values[rows] for values in self))


class Descent:
    """Fits `wanted` to whitened samples. The fields `held` stay as they are, but their waveforms are free.

    Many fits descend side by side: the starts of one model, or the samples of a moving dipole or a cloud.
    Unknowns come in threes: the position of each source that moves, then each dipole's orientation.
    """

    def __init__(self, space: WhitenedForward, wanted: Mapping[str, Source], held: Array) -> None:
        self._space, self._held, self._sources = space, span(held), list(wanted.values())
        self._leaders = [list(wanted).index(source.mirror or name) for name, source in wanted.items()]
        self._moving = [i for i, source in enumerate(self._sources) if source.moves and not source.mirror]
        self._turning = [i for i, source in enumerate(self._sources) if not source.regional]
        ends = np.cumsum([0, *(space.orientations if source.regional else 1 for source in self._sources)])
        self.rows = [slice(*pair) for pair in pairwise(ends)]  # of each source's axes and waveforms

    def __call__(self, samples: Array, positions: Array, axes: Array, least_gain: float) -> Fits:
        """Descends from these starts. `samples` are (fits, samples, rank), or (samples, rank) for all."""
        samples = np.broadcast_to(outside(samples, self._held), (len(positions), *samples.shape[-2:]))
        fits = self._evaluate(samples, positions, axes)
        if not (self._moving or self._turning):
            return fits
        information, downhill = self._linearise(fits)
        active, damping = np.arange(len(samples)), np.full(len(samples), _FIRST_DAMPING)
        for _ in range(_MOST_TRIES):
            normal = _damped(information[active], damping[:, None])
            stepped = self._stepped(fits.positions[active], fits.axes[active], normal, downhill[active])
            trial = self._evaluate(samples[active], *stepped)
            gain = fits.misfit[active] - trial.misfit
            better = gain > 0
            for values, new in zip(fits, trial, strict=True):
                values[active[better]] = new[better]
            eased, raised = np.maximum(damping / 10, _LEAST_DAMPING), 10 * np.maximum(damping, _FIRST_DAMPING)
            going = np.where(better, gain >= least_gain * trial.misfit, raised < _MOST_DAMPING)
            if len(moved := active[better & going]):
                information[moved], downhill[moved] = self._linearise(fits.take(moved))
            active, damping = active[going], np.where(better, eased, raised)[going]
            if not len(active):
                break
        return fits

    def covariances(self, fits: Fits) -> dict[int, Array]:
        """By source, the covariance in unit noise of each position that was fitted: (fits, 3, 3)."""
        if not self._moving:
            return {}
        inverse = np.linalg.inv(_damped(self._linearise(fits)[0], _LEAST_DAMPING))
        own = {i: inverse[:, 3 * n : 3 * n + 3, 3 * n : 3 * n + 3] for n, i in enumerate(self._moving)}
        flip = np.outer((-1, 1, 1), (-1, 1, 1))
        return {i: own[leader] * flip for i, leader in enumerate(self._leaders) if leader in own} | own

    def _evaluate(self, samples: Array, positions: Array, proposed: Array) -> Fits:
        positions = self._confined(positions)
        leads = self._space.leads(positions.reshape(-1, 3)).reshape(*positions.shape, -1)
        visible = self._space.visible(leads).swapaxes(0, 1)
        axes = [
            seen if source.regional else unit(proposed[:, rows] @ seen.mT @ seen)
            for source, rows, seen in zip(self._sources, self.rows, visible, strict=True)
        ]
        fields = outside(np.hstack([own @ leads[:, i] for i, own in enumerate(axes)]), self._held)
        turns, sizes, basis = np.linalg.svd(fields, full_matrices=False)
        independent = sizes > DEPENDENT * sizes[:, :1]
        basis[~independent], sizes[~independent] = 0, 1
        amplitudes = samples @ basis.mT
        waveforms, residual = amplitudes / sizes[:, None] @ turns.mT, samples - amplitudes @ basis
        misfit = np.vecdot(residual, residual).sum(axis=1)
        return Fits(positions, np.hstack(axes), leads, basis, waveforms, residual, misfit)

    def _confined(self, proposed: Array) -> Array:
        positions, midline = proposed.copy(), self._space.sphere.origin[0]
        for i in self._moving:
            source = self._sources[i]
            # Just off the midline, so that the nearest part of its area is that on its own side.
            border = midline + 1e-12 * _SIGNS.get(source.side or "", 0.0)
            positions[~_on_side(self._space, positions[:, i], source), i, 0] = border
            if area := source.area:
                positions[:, i] = AREAS[area].confine(positions[:, i], self._space.sphere)
            positions[:, i] = self._space.confine(positions[:, i])
        for i, leader in enumerate(self._leaders):
            if leader != i:
                positions[:, i] = self._space.confine(mirrored(self._space, positions[:, leader]))
        return positions

    def _linearise(self, fits: Fits) -> tuple[Array, Array]:
        """The normal equations, counting only changes of the fields that no new waveform could make."""
        # Three unknowns change the model by a sum of terms: each is a time course times three fields.
        owners, courses, changes = [], [], []
        for i, (rows, leader) in enumerate(zip(self.rows, self._leaders, strict=True)):
            if leader in self._moving:
                # One sample needs the slope of one moment only, however many axes the source has.
                own, blends = np.linalg.qr(fits.waveforms[..., rows])
                for course, moments in zip(own.T, (blends @ fits.axes[:, rows]).swapaxes(0, 1), strict=True):
                    owners.append(self._moving.index(leader))
                    courses.append(course.T)
                    changes.append(self._space.slopes(fits.positions[:, i], moments))
                    changes[-1][:, 0] *= 1 if leader == i else -1
            if i in self._turning:
                owners.append(len(self._moving) + self._turning.index(i))
                courses.append(fits.waveforms[..., rows.start])
                changes.append(fits.leads[:, i])
        times = np.repeat(np.stack(courses, axis=1), 3, axis=1)
        fields = outside(outside(np.hstack(changes), self._held), fits.basis)
        summing = np.kron(np.eye(max(owners) + 1)[owners], np.eye(3))
        information = summing.T @ ((times @ times.mT) * (fields @ fields.mT)) @ summing
        return information, np.vecdot(times @ fits.residual, fields) @ summing

    def _stepped(self, positions: Array, axes: Array, normal: Array, downhill: Array) -> tuple[Array, Array]:
        count, moving = len(positions), len(self._moving)
        steps = np.linalg.solve(normal, downhill[..., None]).reshape(count, -1, 3)
        # A source that would leave the brain, its side or its area takes the best step along the edge.
        probes = positions.copy()
        probes[:, self._moving] += _AT_EDGE * unit(steps[:, :moving])
        if (outward := unit(probes - self._confined(probes))[:, self._moving]).any():
            walls = np.einsum("fmx,mu->fmux", outward, np.eye(moving, steps.shape[1])).reshape(
                count, moving, -1
            )
            stiff = normal + 1e6 * normal.max(axis=(1, 2), keepdims=True) * (walls.mT @ walls)
            steps = np.linalg.solve(stiff, downhill[..., None]).reshape(count, -1, 3)
        longest = np.linalg.norm(steps[:, :moving], axis=2).max(axis=1, initial=_LONGEST_STEP)
        steps *= _LONGEST_STEP / longest[:, None, None]
        positions[:, self._moving] += steps[:, :moving]
        axes[:, [self.rows[i].start for i in self._turning]] += steps[:, moving:]
        return positions, axes


def _damped(information: Array, damping: Array | float) -> Array:
    """Each three unknowns are damped alike, so the step does not depend on the axes or the units."""
    sizes = information.diagonal(axis1=1, axis2=2).reshape(len(information), -1, 3).sum(axis=2)
    ridges = np.repeat(damping * sizes + 1e-200, 3, axis=1)
    return np.asarray(information + ridges[:, None] * np.eye(ridges.shape[1]))


def fit_each(
    descent: Descent, samples: Array, starts: Array, least_gain: float = _LEAST_GAIN
) -> Iterator[Fits]:
    """Fits `FREE_DIPOLE` to each of (samples, rank) from its own start, a batch at a time."""
    for first in range(0, len(samples), _SAMPLES_AT_ONCE):
        batch = slice(first, first + _SAMPLES_AT_ONCE)
        positions = starts[batch, None]
        yield descent(samples[batch, None], positions, np.zeros_like(positions), least_gain)


class JointFit(NamedTuple):
    """The sources of one step, by name."""

    sources: dict[str, SourceGeometry]
    waveforms: dict[str, Array]  # (samples, axes)
    covariances: dict[str, Array]  # in unit noise, of the positions that were fitted
    misfit: float


def fit_together(
    space: WhitenedForward,
    samples: Array,
    wanted: Mapping[str, Source],
    held: Array,
    known: Mapping[str, SourceGeometry],
) -> JointFit:
    """The best fit of `wanted` to all of (samples, rank). `known` are the earlier sources."""
    given = {name: start for name in wanted if (start := _given(space, name, wanted, known)) is not None}
    sought = [name for name, source in wanted.items() if name not in given and not source.mirror]
    starts = [
        _start(space, samples, wanted, held, given | {first: SourceGeometry(position, NO_AXES)}, sought)
        for first in sought
        for position in best_positions(space, samples, held, wanted, first, _STARTS)
    ] or [_start(space, samples, wanted, held, given, [])]
    positions = np.array([[start[name].position for name in wanted] for start in starts])
    axes = np.array([np.vstack([start[name].axes for name in wanted]) for start in starts])
    descent = Descent(space, wanted, held)
    rough = descent(samples, positions, axes, _ROUGH_GAIN)
    rough = rough.take(rough.misfit.argmin(axis=0, keepdims=True))
    best, names = descent(samples, rough.positions, rough.axes, _LEAST_GAIN), list(wanted)
    return JointFit(
        {
            name: SourceGeometry(best.positions[0, i], best.axes[0, descent.rows[i]])
            for i, name in enumerate(names)
        },
        {name: best.waveforms[0, :, rows] for name, rows in zip(names, descent.rows, strict=True)},
        {names[i]: covariance[0] for i, covariance in descent.covariances(best).items()},
        float(best.misfit[0]),
    )


def explained(bases: Array, samples: Array, held: Array, *, regional: bool = False) -> Array:
    """The power that a source at each position adds to that of the fields `held`."""
    power = _gains(bases, samples, held)[0]
    return np.asarray(power.sum(axis=1) if regional else power[:, -1])


def _gains(bases: Array, samples: Array, held: Array) -> tuple[Array, Array]:
    """At each position, the power along each blend of `bases`, the best last, and those blends as rows."""
    basis, flat = span(held), bases.reshape(-1, bases.shape[-1])
    overlaps = (flat @ basis.T).reshape(*bases.shape[:2], -1)
    sizes, turns = np.linalg.eigh(np.eye(bases.shape[1]) - overlaps @ overlaps.mT)
    normalise = turns.mT / np.sqrt(np.maximum(sizes, _LEAST_NEW))[..., None]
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
            best_positions(space, samples, held, wanted, name, 1)[0],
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


def best_positions(
    space: WhitenedForward, samples: Array, held: Array, wanted: Mapping[str, Source], name: str, count: int
) -> list[Array]:
    """The best grid points for one source that lie well apart.

    In noise, or between two sources, the best grid point is not always on the best hill.
    """
    (positions, bases), source = space.grid, wanted[name]
    allowed = _on_side(space, positions, source)
    if source.area:
        allowed &= AREAS[source.area].margin(positions, space.sphere) > 0
    candidates = positions[allowed]
    power = explained(bases[allowed], samples, held, regional=source.regional)
    if any(other.mirror == name for other in wanted.values()):
        opposite = KDTree(positions).query(mirrored(space, candidates))[1]
        power = power + explained(bases[opposite], samples, held, regional=source.regional)
    best: list[Array] = []
    while len(best) < count and power.max() > -np.inf:
        best.append(candidates[power.argmax()])
        power[np.linalg.norm(candidates - best[-1], axis=1) < _STARTS_APART] = -np.inf
    return best


def best_for_each(space: WhitenedForward, samples: Array) -> Array:
    """The best grid point for a dipole in each of (samples, rank)."""
    positions, bases = space.grid
    flat, best = bases.reshape(-1, space.rank), []
    for first in range(0, len(samples), _SAMPLES_AT_ONCE):
        amplitudes = flat @ samples[first : first + _SAMPLES_AT_ONCE].T
        best.append((amplitudes.reshape(*bases.shape[:2], -1) ** 2).sum(axis=1).argmax(axis=0))
    return np.take(positions, np.concatenate(best), axis=0)


def _on_side(space: WhitenedForward, positions: Array, source: Source) -> NDArray[np.bool_]:
    return (positions[:, 0] - space.sphere.origin[0]) * _SIGNS.get(source.side or "", 0.0) >= 0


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
