"""A head under an array of sensors, and the fields of currents in it: an ideal sphere, or a person's own."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from rigctl_analysis.anatomy import fit_template
from rigctl_analysis.arrays import Array, unit
from rigctl_analysis.forward import BemFields, Layers, Surface, coil_sensors

from .sensors import fit_sphere, sensor_positions

SampleArray = NDArray[np.float32]

# Brain, fluid, skull and scalp: MNE's default shells.
_RELATIVE_RADII = (0.90, 0.92, 0.97, 1.0)
_BRAIN, _FLUID, _SKULL, _SCALP = 0.33, 1.0, 0.004, 0.33  # S/m


def mirror_for(side: str) -> Array:
    """The factors that take a vector given for the right side to this one."""
    return np.array([1.0 if side == "right" else -1.0, 1.0, 1.0])


class VirtualHead(ABC):
    """Lead fields have the shape (channel, position, xyz), per ampere-metre; reference channels get zero.

    `sphere` is the one that fits the digitised head shape.
    """

    def __init__(self, info: mne.Info, skull: float) -> None:
        if not 0 < skull <= _SCALP:
            raise ValueError(f"a skull conducts more than 0 and at most {_SCALP} S/m, not {skull}")
        self.info, self._skull = info, skull
        self.kinds = np.array(info.get_channel_types())
        self.has_meg, self.has_eeg = bool(np.isin(self.kinds, ["grad", "mag"]).any()), "eeg" in self.kinds
        self.sphere = fit_sphere(info)

    @abstractmethod
    def at(self, unit_positions: ArrayLike) -> Array:
        """Where points of the unit sphere lie in this head."""

    @abstractmethod
    def patches(self, unit_positions: Array, orientations: Array, radii: Array) -> tuple[Array, Array]:
        """The centres of pieces of active cortex, and their fields for 1 Am as (piece, channel)."""

    @abstractmethod
    def lead_fields(self, unit_positions: ArrayLike) -> Array:
        """Of dipoles in the brain."""

    def magnetic_lead_fields(self, centre: ArrayLike, positions: Array) -> Array:
        """Of dipoles in a round conductor around `centre`, which need not be the head."""
        if not self.has_meg:
            return np.zeros((self.info["nchan"], len(positions), 3))
        return self._forward(mne.make_sphere_model(centre, None, verbose="error"), positions, meg=True)

    def describe(self) -> dict[str, Any]:
        return {
            "sphere": {
                "origin_mm": (self.sphere.centre * 1e3).round(3).tolist(),
                "radius_mm": round(self.sphere.radius * 1e3, 3),
                "relative_radii": list(_RELATIVE_RADII),
                "conductivities_S_per_m": [_BRAIN, _FLUID, self._skull, _SCALP],
            }
        }

    def _forward(self, conductor: mne.bem.ConductorModel, positions: Array, *, meg: bool) -> Array:
        points = {"rr": positions, "nn": np.tile([0.0, 0.0, 1.0], (len(positions), 1))}
        with mne.use_log_level("error"):
            forward = mne.make_forward_solution(
                self.info,
                trans=None,
                src=mne.setup_volume_source_space(pos=points),
                bem=conductor,
                meg=meg,
                eeg=not meg,
                ignore_ref=not self.info.compensation_grade,
            )
        rows = [self.info.ch_names.index(name) for name in forward["sol"]["row_names"]]
        fields = np.zeros((self.info["nchan"], len(positions), 3))
        fields[rows] = forward["sol"]["data"].reshape(len(rows), len(positions), 3)
        return fields


class SphericalHead(VirtualHead):
    """Exactly what a fit in a sphere assumes, with point sources. The fields are MNE's."""

    def __init__(self, info: mne.Info, skull: float | None) -> None:
        super().__init__(info, _SKULL if skull is None else skull)

    def at(self, unit_positions: ArrayLike) -> Array:
        return self.sphere.at(unit_positions)

    def patches(self, unit_positions: Array, orientations: Array, radii: Array) -> tuple[Array, Array]:
        return self.at(unit_positions), np.einsum(
            "cpx,px->pc", self.lead_fields(unit_positions), orientations
        )

    def lead_fields(self, unit_positions: ArrayLike) -> Array:
        positions = self.at(unit_positions)
        fields = self.magnetic_lead_fields(self.sphere.centre, positions)
        return fields + self._forward(self._shells, positions, meg=False) if self.has_eeg else fields

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"head": {"kind": "sphere"}}

    @cached_property
    def _shells(self) -> mne.bem.ConductorModel:
        sphere, conductivities = self.sphere, (_BRAIN, _FLUID, self._skull, _SCALP)
        return mne.make_sphere_model(
            sphere.centre, sphere.radius, None, _RELATIVE_RADII, conductivities, verbose="error"
        )


# Where the unit sphere lies in MNI space, so that SI and SII fall on Hoechstetter's table 4.1.
_UNIT_ORIGIN, _UNIT_RADIUS = np.array([0.0, -0.028, 0.0]), 0.091
# Standard deviations. With these a head is about as unlike the template as MNE's `sample` person is.
_SCALP_BUMPS = 0.0017  # m
_COVER_SPREAD, _BONE_SPREAD = (
    0.28,
    0.15,
)  # of the logarithms of the scalp and skull together, and of the skull's share
_THINNEST_COVER, _THICKEST_BONE, _UNDER_THE_SKULL = 0.008, 0.009, 0.005
# Along and about each axis: the error of the head position, and of each digitised electrode.
HEAD_SHIFT, HEAD_TURN, _ELECTRODE_SHIFT = 0.001, np.radians(0.6), 0.002
_FOLD = np.radians(35)  # by which the cortex has turned at the rim of a patch


class RealisticHead(VirtualHead):
    """A head whose inner shape no fit is given, under sensors that are not quite where they say.

    `shape` decides the anatomy, and `placing` the errors of coregistration.
    """

    def __init__(
        self, info: mne.Info, skull: float, shape: np.random.Generator, placing: np.random.Generator
    ) -> None:
        super().__init__(info, skull)
        template = fit_template(info)
        self._from_mni, usual = np.linalg.inv(template.to_mni305), template.layers()
        self._usual_skull, self.layers = usual.inner_skull, _own_layers(usual, skull, shape)
        self._error = np.eye(4)
        self._error[:3, :3] = turn = Rotation.from_rotvec(placing.normal(0, HEAD_TURN, 3)).as_matrix()
        self._shift = placing.normal(0, HEAD_SHIFT, 3)
        self._error[:3, 3] = self._shift + self.sphere.centre - turn @ self.sphere.centre
        self.true_info = _misplaced(info, self._error, placing)
        self._sensors: list[tuple[NDArray[np.intp], Array, BemFields]] = []  # channels, their mixing, fields
        if len(coils := np.flatnonzero(np.isin(self.kinds, ["grad", "mag"]))):
            sphere = self.sphere.for_fits
            packed, mixing = coil_sensors(self.true_info, coils.tolist(), sphere)
            self._sensors.append((coils, mixing, BemFields.at_coils(self.layers.for_meg, packed, sphere)))
        if len(electrodes := np.flatnonzero(self.kinds == "eeg")):
            fields = BemFields.at_electrodes(self.layers, sensor_positions(self.true_info)[electrodes])
            self._sensors.append((electrodes, np.eye(len(electrodes)), fields))

    def at(self, unit_positions: ArrayLike) -> Array:
        """The brain fills the skull, whatever its shape."""
        usual, own = self._usual_skull, self.layers.inner_skull
        offsets = (
            apply_trans(self._from_mni, _UNIT_ORIGIN + _UNIT_RADIUS * np.asarray(unit_positions)) - own.centre
        )
        stretch = own.radii(unit(offsets)) / usual.radii(unit(offsets))
        return own.confine(own.centre + offsets * stretch[:, None], _UNDER_THE_SKULL)

    def patches(self, unit_positions: Array, orientations: Array, radii: Array) -> tuple[Array, Array]:
        """Each is a bowed disc of dipoles, which stand upright on it."""
        angles, rings = 2.4 * np.arange(19), np.sqrt((np.arange(19) + 0.5) / 19)
        disc = rings[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        across = (disc - disc.mean(axis=0)) @ np.linalg.svd(orientations[:, None])[2][:, 1:]
        points = self.at(unit_positions)[:, None] + radii[:, None, None] * across
        points = self.layers.inner_skull.confine(points, _UNDER_THE_SKULL)
        moments = (orientations[:, None] + np.tan(_FOLD) * across) / len(disc)
        fields = self._fields(points.reshape(-1, 3)).reshape(-1, *points.shape)
        return points.mean(axis=1), np.einsum("cpdx,pdx->pc", fields, moments)

    def lead_fields(self, unit_positions: ArrayLike) -> Array:
        return self._fields(self.at(unit_positions))

    def describe(self) -> dict[str, Any]:
        turn = Rotation.from_matrix(self._error[:3, :3]).as_rotvec(degrees=True)
        error = {"shift_mm": (self._shift * 1e3).round(3).tolist(), "turn_degrees": turn.round(3).tolist()}
        head = {
            "kind": "realistic",
            "skull_mS_per_m": round(self._skull * 1e3, 3),
            "coregistration_error": error,
        }
        return super().describe() | {"head": head}

    def _fields(self, positions: Array) -> Array:
        fields = np.zeros((self.info["nchan"], len(positions), 3))
        for channels, mixing, sensors in self._sensors:
            fields[channels] = np.tensordot(mixing, sensors.readings(positions), (1, 2))
        return fields


def _own_layers(usual: Layers, skull: float, rng: np.random.Generator) -> Layers:
    centre, triangles = usual.inner_skull.centre, usual.inner_skull.triangles
    directions = unit(usual.inner_skull.vertices - centre)
    scalp, _, inner = (np.linalg.norm(surface.vertices - centre, axis=1) for surface in usual.surfaces)

    def bumps() -> Array:
        """Smooth, a few across the head, with a standard deviation of one."""
        waves = np.sin(directions @ rng.normal(0, 2, (3, 16)) + rng.uniform(0, 2 * np.pi, 16))
        return np.asarray(waves.sum(axis=1) / np.sqrt(8)).clip(-2, 2)

    cover = np.maximum((scalp - inner) * np.exp(_COVER_SPREAD * bumps()), _THINNEST_COVER)
    scalp = scalp + _SCALP_BUMPS * bumps()
    bone = np.minimum(cover / 2, _THICKEST_BONE) * np.exp(_BONE_SPREAD * bumps())
    radii = scalp, scalp - cover + bone, scalp - cover
    surfaces = tuple(Surface(centre + directions * each[:, None], triangles, centre) for each in radii)
    return Layers(surfaces, (_SCALP, skull, _BRAIN), "the virtual participant")


def _misplaced(info: mne.Info, error: Array, rng: np.random.Generator) -> mne.Info:
    """The sensors where they really are."""
    true = info.copy()
    if info["dev_head_t"] is not None:
        true["dev_head_t"] = mne.transforms.Transform("meg", "head", error @ info["dev_head_t"]["trans"])
    for index in mne.pick_types(info, eeg=True, exclude=[]):
        place = true["chs"][index]["loc"]
        place[:3] = apply_trans(error, place[:3]) + rng.normal(0, _ELECTRODE_SHIFT, 3)
    return true
