"""What fits need of a head, and the simplest head: one modality's good channels around one sphere."""

from functools import partial
from typing import Protocol

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .channels import FIFF_KINDS, has_position, modality_channels, removed_patterns
from .fields import leads, slopes
from .sensors import SHELL_RADII, SPHERE_SKULL_CONDUCTIVITY, coil_sensors, conductivities, electrode_sensors
from .sphere import Sphere, head_sphere


class LeadFields(Protocol):
    """One modality's view of a head. Positions are (count, 3), in metres in the head frame.

    `mixing` turns readings into the channels `picks` of `info`. It stands apart so that a whitener can be
    folded into it once. `sphere` gives the midline and the extent of grids, whatever the head's true shape.
    """

    info: mne.Info
    modality: str
    picks: list[int]
    mixing: Array
    sphere: Sphere

    def readings(self, positions: Array) -> Array:
        """Of 1 Am along x, y and z at each position: (count, 3, sensors)."""

    def slopes(self, positions: Array, moments: Array) -> Array:
        """How the readings change as each dipole moves along x, y and z: (count, 3, sensors)."""

    def confine(self, positions: Array) -> Array:
        """The nearest positions at which a source may lie."""

    def conductor(self) -> mne.bem.ConductorModel:
        """This head for the methods that are MNE's."""


FEWEST_CHANNELS = 8  # six unknowns, a reference, and one to spare
NEAREST_SENSOR, FARTHEST_SENSOR = 0.03, 0.25  # m from the origin
COIL_CLEARANCE = 0.005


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
        if modality is not None and modality not in FIFF_KINDS:
            raise AnalysisError(f'There is no head model for "{modality}". Choose "meg" or "eeg".')
        self.info = info.copy()  # the caller may go on to mark channels bad
        self.sphere = sphere or head_sphere(info)
        self._skull = skull
        present = [kind for kind in FIFF_KINDS if modality_channels(info, kind)]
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
            self.sphere.origin, radius, None, SHELL_RADII, conductivities(self._skull), verbose="error"
        )

    def _place_sensors(self, modality: str) -> None:
        info, sphere = self.info, self.sphere
        self.modality = modality
        self.picks = _usable_channels(info, modality)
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
            self.reach = sphere.radius * SHELL_RADII[0]
        if distances.min() < NEAREST_SENSOR or np.median(distances) > FARTHEST_SENSOR:
            raise AnalysisError(
                f"The {modality.upper()} sensors lie {distances.min() * 1e3:.4g} to "
                f"{distances.max() * 1e3:.4g} mm from the centre of the head, which cannot be right. "
                "Check the units of their positions (metres), the head position and the sphere's origin."
            )


def _usable_channels(info: mne.Info, modality: str) -> list[int]:
    good = modality_channels(info, modality)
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
