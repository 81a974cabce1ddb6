"""Scans for sources that need no model: by eigenmaps, by RAP-MUSIC, and by the minimum norm."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, Window
from ..errors import AnalysisError
from ..forward.sensors import on_scalp
from .descent import NO_AXES, explained, fit_together
from .sequence import fit_steps
from .source_model import Source, SourceFit, Step
from .whitened_forward import Average, SourceGeometry, WhitenedForward
from .windows import samples_in

_FEWEST_BASELINE_SAMPLES = 10
_MARGIN = 1.5  # over the baseline: slow noise grows with the distance from where it was zeroed
_MOST_COMPONENTS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Eigenmaps:
    """The singular values and eigenmaps of a whitened window (Elbert et al. 1995, equation 1)."""

    window: Window
    values: Array  # singular values, as root mean squares over the window, in units of the noise
    floor: float | None  # values above it count as signal; None where their number was given
    subspace: Array  # (significant, rank), whitened and orthonormal
    maps: Array  # (significant + 1, all channels), in the channels' units: the last is the first of the noise

    @property
    def significant(self) -> int:
        return len(self.subspace)


def eigenmaps(
    space: WhitenedForward, average: Average, window: Window, components: int | None = None
) -> Eigenmaps:
    samples, within = space.whiten(average.data) * np.sqrt(average.nave), samples_in(average.times, window)
    courses, values, rows = np.linalg.svd(samples[within], full_matrices=False)
    values /= np.sqrt(len(courses))
    floor = None
    if components is None:
        baseline = samples[average.times < min(0.0, window[0])]
        if len(baseline) < _FEWEST_BASELINE_SAMPLES:
            raise AnalysisError("No baseline shows which singular values are noise. Give `components`.")
        floor = float(_MARGIN * np.linalg.norm(baseline, 2) / np.sqrt(len(baseline)))
        components = min(int((values > floor).sum()), _MOST_COMPONENTS)
    elif not 0 < components <= len(values):
        raise AnalysisError(f"The window has {len(values)} components, not {components}. Ask for fewer.")
    maps = np.zeros((min(components + 1, len(values)), space.info["nchan"]))
    maps[:, space.picks] = (
        courses.T[: len(maps)] @ average.data[space.picks, within].T / np.sqrt(len(courses))
    )
    return Eigenmaps(window=window, values=values, floor=floor, subspace=rows[:components], maps=maps)


SCAN_SPACING = 0.007
SAME_PLACE = 0.003
MOST_COST = 0.5  # a minimum whose field lies mostly outside the eigenmaps is no source
_POSITIONS_AT_ONCE = 1024


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    positions: Array
    cost: Array  # the share of the best dipole's field that no blend of eigenmaps makes
    minima: dict[str, float]  # the cost at each source of `fit`, lowest first
    fit: SourceFit  # regional sources at the minima


def oppelt_scholz(space: WhitenedForward, average: Average, maps: Eigenmaps, spacing: float) -> Scan:
    """The scan of Elbert et al. 1995, equations 2 to 6. It finds at most one source for each eigenmap."""
    if not maps.significant:
        raise AnalysisError("No singular value stands out from the noise. Scan another window.")
    positions, nothing = space.lattice(spacing), np.empty((0, space.rank))
    batches = np.split(positions, range(_POSITIONS_AT_ONCE, len(positions), _POSITIONS_AT_ONCE))
    cost = 1 - np.concatenate([explained(space.bases(batch), maps.subspace, nothing) for batch in batches])

    # Along the axes only: sources at different depths share a slanting valley, which diagonals would bridge.
    pairs = KDTree(positions).query_pairs(1.1 * spacing, output_type="ndarray")
    higher = np.where(cost[pairs[:, 0]] > cost[pairs[:, 1]], pairs[:, 0], pairs[:, 1])
    lowest = np.setdiff1d(np.arange(len(cost)), higher)
    refined = []
    for start in positions[lowest[cost[lowest].argsort()][: 8 * maps.significant]]:
        known = {"": SourceGeometry(start, NO_AXES)}
        state = fit_together(space, maps.subspace, {"": Source()}, nothing, known)
        refined.append((state.misfit - (maps.significant - 1), state.sources[""].position))

    minima: dict[str, float] = {}
    sources: dict[str, Source] = {}
    taken: list[Array] = []
    for value, position in sorted(refined, key=lambda minimum: minimum[0]):
        is_new = all(np.linalg.norm(position - other) > SAME_PLACE for other in taken)
        if is_new and value < MOST_COST and len(taken) < maps.significant:
            taken.append(position)
            minima[name := f"scan{len(taken)}"] = max(value, 0.0)
            sources[name] = Source(regional=True, position=tuple(position.tolist()))
    if not sources:
        raise AnalysisError("No dipole matches the eigenmaps. Scan another window, or more components.")
    fit = fit_steps(space, average, [Step(window=maps.window, fit=sources)])
    return Scan(positions=positions, cost=cost, minima=minima, fit=fit)


SHELL = 0.75  # of the scalp's radius
SHELL_POINTS = 800
LOWEST = -0.4  # of the shell's radius; no cortex lies below
# Each position's lead field is divided by its first singular value.
DEPTH = {"exp": 1.0, "limit": None, "limit_depth_chs": "whiten", "combine_xyz": "spectral"}
_LOWEST_SNR, _HIGHEST_SNR = 0.1, 9.0  # signal over noise, in power; the upper end is MNE's usual setting


@dataclass(frozen=True, kw_only=True, eq=False)
class CurrentMap:
    centre: tuple[float, float, float]
    positions: Array
    times: Array
    moments: Array  # (positions, times): their sizes

    @property
    def peak(self) -> tuple[int, int]:
        """The position and the sample of the largest moment."""
        return divmod(int(self.moments.argmax()), len(self.times))


class MneScans:
    """RAP-MUSIC and the depth-weighted minimum norm (Hoechstetter 2001, 2.3.3 and 2.3.4), both by MNE.

    It keeps MNE's forward solutions, which take longer than the scans, from one condition to the next.
    """

    def __init__(self, space: WhitenedForward, spacing: float) -> None:
        self._space, self._spacing = space, spacing

    def rap_music(self, average: Average, window: Window, components: int) -> SourceFit:
        """Dipoles at the positions that RAP-MUSIC finds, with their orientations fitted to the window."""
        if not components:
            raise AnalysisError("No singular value stands out from the noise. Scan another window.")
        with mne.use_log_level("error"):
            found = mne.beamformer.rap_music(
                self._evoked(average, window), self._volume, self._space.noise, components
            )
        sources = {f"music{n}": Source(position=tuple(d.pos[0].tolist())) for n, d in enumerate(found, 1)}
        return fit_steps(self._space, average, [Step(window=window, fit=sources)])

    def minimum_norm(self, average: Average, window: Window) -> CurrentMap:
        within = samples_in(average.times, window)
        power = average.nave * np.mean(self._space.whiten(average.data[:, within]) ** 2)
        lambda2 = 1 / float(np.clip(power - 1, _LOWEST_SNR, _HIGHEST_SNR))
        with mne.use_log_level("error"):
            evoked = self._evoked(average, window)
            inverse = mne.minimum_norm.make_inverse_operator(
                evoked.info, self._shell, self._space.noise, loose=1.0, depth=DEPTH
            )
            estimate = mne.minimum_norm.apply_inverse(evoked, inverse, lambda2, method="MNE")
        times = average.times[within]
        return CurrentMap(
            centre=self._space.sphere.origin,
            positions=self._shell["source_rr"],
            times=times,
            moments=estimate.data,
        )

    @cached_property
    def _volume(self) -> mne.Forward:
        return self._forward(self._space.lattice(self._spacing))

    @cached_property
    def _shell(self) -> mne.Forward:
        heights = np.linspace(1, LOWEST, SHELL_POINTS)
        angles, rings = np.arange(SHELL_POINTS) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - heights**2)
        directions = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])
        sphere = self._space.sphere
        return self._forward(self._space.confine(sphere.origin + SHELL * sphere.radius * directions))

    def _forward(self, positions: Array) -> mne.Forward:
        heads, info = self._space.heads, self._space.info
        points = mne.setup_volume_source_space(
            pos={"rr": positions, "nn": np.tile([0.0, 0.0, 1.0], (len(positions), 1))}
        )
        wanted = {kind: any(head.modality == kind for head in heads) for kind in ("meg", "eeg")}
        used = mne.pick_info(info, self._channels)
        conductor = heads[-1].conductor()  # EEG comes last, and its shells serve MEG too
        if conductor["is_sphere"] and wanted["eeg"]:
            picks = mne.pick_types(used, eeg=True)
            for pick, position in zip(picks, on_scalp(used, picks, self._space.sphere), strict=True):
                used["chs"][pick]["loc"][:3] = position
        return mne.make_forward_solution(
            used, None, points, conductor, ignore_ref=not info.compensation_grade, **wanted
        )

    @cached_property
    def _channels(self) -> list[int]:
        references = mne.pick_types(self._space.info, ref_meg=True, exclude=())
        return sorted({*self._space.picks, *references.tolist()})

    def _evoked(self, average: Average, window: Window) -> mne.Evoked:
        data = average.data[self._channels, samples_in(average.times, window)]
        evoked = mne.EvokedArray(data, mne.pick_info(self._space.info, self._channels), nave=average.nave)
        return evoked.set_eeg_reference(projection=True) if "eeg" in evoked else evoked
