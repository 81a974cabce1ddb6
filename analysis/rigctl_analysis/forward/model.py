"""One modality's good channels around one sphere."""

from functools import cached_property, partial
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike

from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.channels import KINDS, good_channels, has_position, removed_patterns
from rigctl_analysis.forward.coils import coil_sensors
from rigctl_analysis.forward.electrodes import (
    RELATIVE_RADII,
    SPHERE_SKULL_CONDUCTIVITY,
    conductivities,
    electrode_sensors,
)
from rigctl_analysis.forward.fields import leads, slopes
from rigctl_analysis.forward.sphere import Sphere, head_sphere

from ..arrays import Array

FEWEST_CHANNELS = 8  # six unknowns, a reference, and one to spare
NEAREST_SENSOR, FARTHEST_SENSOR = 0.03, 0.25  # m from the origin
COIL_CLEARANCE = 0.005
GRID_STEPS = 6  # from the origin to the edge: about 15 mm each


class Grid(NamedTuple):
    """Positions that fill the head, and at each the fields that a dipole can make."""

    positions: Array
    patterns: Array  # (positions, 2 for MEG or 3 for EEG, channels)


class SphereForward:
    """The fields that dipoles make in the good channels of `info`.

    `picks` are those channels' rows in `info`. `mixing` turns the readings of `sensors` into them, through
    compensation, projectors and the average reference. Dipoles lie within `reach` of the origin.
    `skull` is that shell's conductivity.
    """

    def __init__(
        self,
        info: mne.Info,
        sphere: Sphere | None = None,
        modality: str | None = None,
        skull: float = SPHERE_SKULL_CONDUCTIVITY,
    ) -> None:
        if modality is not None and modality not in KINDS:
            raise AnalysisError(f'There is no head model for "{modality}". Choose "meg" or "eeg".')
        self.info = info.copy()  # the caller may go on to mark channels bad
        self.sphere = sphere or head_sphere(info)
        self._skull = skull
        present = [kind for kind in KINDS if good_channels(info, kind)]
        refusals = []
        for candidate in [modality] if modality else present:
            try:
                self._place_sensors(candidate)
                return
            except AnalysisError as refusal:
                refusals.append(str(refusal))
        raise AnalysisError(
            " ".join(refusals)
            or "There is no good MEG or EEG channel. Check the channel types and the list of bad channels."
        )

    def lead_field(self, positions: ArrayLike) -> Array:
        """The readings for 1 Am along x, y and z at each position: (..., 3) -> (..., channels, 3)."""
        points = np.asarray(positions, dtype=float)
        offsets = points - self.sphere.origin
        if not (np.linalg.norm(offsets, axis=-1) <= self.sphere.radius * (1 + 1e-9)).all():
            raise AnalysisError("A source lies outside the head. Give positions in metres in the head frame.")
        readings = np.concatenate(self.readings(points.reshape(-1, 3)))
        return (readings @ self.mixing.T).reshape(*offsets.shape, -1).swapaxes(-1, -2)

    def readings(self, positions: Array) -> Array:
        return leads(self.sensors, np.ascontiguousarray(positions - self.sphere.origin))

    def slopes(self, positions: Array, moments: Array) -> Array:
        offsets = np.ascontiguousarray(positions - self.sphere.origin)
        return slopes(self.sensors, offsets, np.array(moments, dtype=float, order="C"))

    def confine(self, positions: Array) -> Array:
        offsets = positions - self.sphere.origin
        excess = np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True) / self.reach, 1.0)
        return np.asarray(positions - offsets * (1 - 1 / excess))

    def conductor(self) -> mne.bem.ConductorModel:
        radius = self.sphere.radius if self.modality == "eeg" else None
        return mne.make_sphere_model(
            self.sphere.origin, radius, None, RELATIVE_RADII, conductivities(self._skull), verbose="error"
        )

    @cached_property
    def grid(self) -> Grid:
        # Half a step off the origin, where MEG sees nothing.
        axis = (np.arange(-GRID_STEPS, GRID_STEPS) + 0.5) / GRID_STEPS
        cube = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
        positions = self.sphere.origin + self.reach * cube[np.linalg.norm(cube, axis=1) < 1]
        fields = self.lead_field(positions).swapaxes(1, 2)
        orientations = np.linalg.eigh(fields @ fields.swapaxes(1, 2))[1].swapaxes(1, 2)
        visible = orientations[:, 1:] if self.modality == "meg" else orientations  # radial ones are silent
        return Grid(positions, (visible @ fields).astype(np.float32))

    def _place_sensors(self, modality: str) -> None:
        info, sphere = self.info, self.sphere
        self.modality = modality
        self.picks = _usable_channels(info, modality)
        self.ch_names: list[str] = [info["ch_names"][index] for index in self.picks]
        place = coil_sensors if modality == "meg" else partial(electrode_sensors, skull=self._skull)
        self.sensors, mixing = place(info, self.picks, sphere)
        removed = removed_patterns(info, self.picks)
        self.mixing: Array = mixing - removed @ (removed.T @ mixing)

        if modality == "meg":
            distances = self.sensors.points[0, 3]
            # All the way to the scalp: no shell says where the brain ends, and the radius may be a default.
            self.reach = min(sphere.radius, float(distances.min()) - COIL_CLEARANCE)
        else:
            positions = np.array([info["chs"][index]["loc"][:3] for index in self.picks])
            distances = np.linalg.norm(positions - sphere.origin, axis=1)
            self.reach = sphere.radius * RELATIVE_RADII[0]
        if distances.min() < NEAREST_SENSOR or np.median(distances) > FARTHEST_SENSOR:
            raise AnalysisError(
                f"The {modality.upper()} sensors lie {distances.min() * 1e3:.4g} to "
                f"{distances.max() * 1e3:.4g} mm from the centre of the head, which cannot be right. "
                "Check the units of their positions (metres), the head position and the sphere's origin."
            )


def _usable_channels(info: mne.Info, modality: str) -> list[int]:
    good = good_channels(info, modality)
    placed = [index for index in good if has_position(info, index)]
    if good and not placed:
        raise AnalysisError(
            f"The {modality.upper()} channels have no sensor positions. "
            "Take the sensors from a FIF file that has them."
        )
    if len(placed) < FEWEST_CHANNELS:
        raise AnalysisError(
            f"Too few channels: a dipole needs {FEWEST_CHANNELS} good {modality.upper()} channels with "
            f"positions, and there are {len(placed)}. Record more, or mark fewer as bad."
        )
    return placed
