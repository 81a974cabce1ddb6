"""RAP-MUSIC and the depth-weighted minimum norm (Hoechstetter 2001, 2.3.3 and 2.3.4), both by MNE."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .sequence import fit_steps
from .source_fit import SourceFit
from .steps import Source, Step, Window
from .whitened_forward import Average, WhitenedForward
from .windows import samples_in

SHELL = 0.75  # of the scalp's radius
SHELL_POINTS = 800
LOWEST = -0.4  # of the shell's radius; no cortex lies below
# Each position's lead field is divided by its first singular value.
DEPTH = {"exp": 1.0, "limit": None, "limit_depth_chs": "whiten", "combine_xyz": "spectral"}
WEAKEST, STRONGEST = 0.1, 9.0  # signal over noise, in power; the upper end is MNE's usual setting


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
    """Keeps MNE's forward solutions, which take longer than the scans, from one condition to the next."""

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
        lambda2 = 1 / float(np.clip(power - 1, WEAKEST, STRONGEST))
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
        # EEG comes last, and its shells serve MEG too.
        return mne.make_forward_solution(
            used, None, points, heads[-1].conductor(), ignore_ref=not info.compensation_grade, **wanted
        )

    @cached_property
    def _channels(self) -> list[int]:
        references = mne.pick_types(self._space.info, ref_meg=True, exclude=())
        return sorted({*self._space.picks, *references.tolist()})

    def _evoked(self, average: Average, window: Window) -> mne.Evoked:
        data = average.data[self._channels, samples_in(average.times, window)]
        evoked = mne.EvokedArray(data, mne.pick_info(self._space.info, self._channels), nave=average.nave)
        return evoked.set_eeg_reference(projection=True) if "eeg" in evoked else evoked
