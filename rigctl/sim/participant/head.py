"""A spherical head under an array of sensors, and the fields of currents in it. All physics is MNE's."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike, NDArray

from rigctl.acquisition.sensor_positions import is_fif
from rigctl.errors import Refusal
from rigctl_analysis.arrays import Array

SampleArray = NDArray[np.float32]

# Brain, fluid, skull and scalp: MNE's default shells.
_RELATIVE_RADII = (0.90, 0.92, 0.97, 1.0)
_BRAIN, _FLUID, _SKULL, _SCALP = 0.33, 1.0, 0.004, 0.33  # S/m


@dataclass(frozen=True, eq=False)
class HeadSphere:
    centre: Array  # metres, head frame
    radius: float

    def at(self, unit_positions: ArrayLike) -> Array:
        """Where points of the unit sphere lie in this head."""
        return self.centre + self.radius * np.asarray(unit_positions, dtype=np.float64)


def fit_sphere(info: mne.Info, points: str = "auto") -> HeadSphere:
    radius, centre, _ = mne.bem.fit_sphere_to_headshape(info, points, units="m", verbose="error")
    return HeadSphere(centre, float(radius))


def sensor_positions(info: mne.Info) -> Array:
    """Coils in the device frame, electrodes in the head frame."""
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def mirror_for(side: str) -> Array:
    """The factors that take a vector given for the right side to this one."""
    return np.array([1.0 if side == "right" else -1.0, 1.0, 1.0])


def spread_directions(count: int) -> Array:
    """Unit vectors that cover the sphere evenly, on a golden-angle spiral."""
    z = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z])


class VirtualHead:
    """Lead fields have the shape (channel, position, xyz), per ampere-metre; reference channels get zero."""

    def __init__(self, info: mne.Info, skull_conductivity: float | None = None) -> None:
        skull = _SKULL if skull_conductivity is None else skull_conductivity
        if not 0 < skull <= _SCALP:
            raise ValueError(f"a skull conducts more than 0 and at most {_SCALP} S/m, not {skull}")
        self._conductivities = (_BRAIN, _FLUID, skull, _SCALP)
        self.info = info
        self.kinds = np.array(info.get_channel_types())
        self.sphere = fit_sphere(info)

    def lead_fields(self, unit_positions: ArrayLike) -> Array:
        """Of dipoles in the brain."""
        positions = self.sphere.at(unit_positions)
        return self.magnetic_lead_fields(self.sphere.centre, positions) + self.electric_lead_fields(positions)

    def electric_lead_fields(self, positions: Array) -> Array:
        if "eeg" not in self.kinds:
            return np.zeros((self.info["nchan"], len(positions), 3))
        return self._forward(self._shells, positions, meg=False)

    def magnetic_lead_fields(self, centre: ArrayLike, positions: Array) -> Array:
        """Of dipoles in a conductor around `centre`, which need not be the head."""
        if not np.isin(self.kinds, ["grad", "mag"]).any():
            return np.zeros((self.info["nchan"], len(positions), 3))
        return self._forward(mne.make_sphere_model(centre, None, verbose="error"), positions, meg=True)

    def describe(self) -> dict[str, Any]:
        return {
            "origin_mm": (self.sphere.centre * 1e3).round(3).tolist(),
            "radius_mm": round(self.sphere.radius * 1e3, 3),
            "relative_radii": list(_RELATIVE_RADII),
            "conductivities_S_per_m": list(self._conductivities),
        }

    @cached_property
    def _shells(self) -> mne.bem.ConductorModel:
        centre, radius = self.sphere.centre, self.sphere.radius
        return mne.make_sphere_model(
            centre, radius, None, _RELATIVE_RADII, self._conductivities, verbose="error"
        )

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


MEG_SYSTEMS = {"neuromag306": "neuromag", "ctf151": "ctf151", "ctf275": "ctf275"}
NAMED_SFREQ = 1000.0
AVERAGE_HEAD = HeadSphere(np.array([0.0, 0.0, 0.04]), 0.09)
VERTEX_TO_SENSORS = 0.03  # metres, as in real Vectorview and CTF recordings
POINTS_FOR_A_SPHERE = 16


def load_sensors(spec: str = "neuromag306") -> mne.Info:
    """The sensors of a MEG system, an EEG montage, both joined by "+", or a FIF file."""
    with mne.use_log_level("error"):
        info = _read(Path(spec)) if is_fif(spec) else _named(spec)
        _digitise_head(info)
        _seat_head(info)
    return info


def _named(spec: str) -> mne.Info:
    system, joined, montage = spec.partition("+")
    if system not in MEG_SYSTEMS:
        return _cap(spec, spec)
    info = mne.channels.read_meg_canonical_info(MEG_SYSTEMS[system])
    info["dev_head_t"] = None
    if not joined:
        return info
    cap = _cap(montage, spec)
    # MNE joins channels only on data, so each side gets one empty sample.
    meg, eeg = (mne.io.RawArray(np.zeros((part["nchan"], 1)), part) for part in (info, cap))
    return meg.add_channels([eeg], force_update_info=True).set_montage(cap.get_montage()).info


def _cap(name: str, spec: str) -> mne.Info:
    try:
        montage = mne.channels.make_standard_montage(name)
    except ValueError:
        raise Refusal(
            f"{spec!r} names no sensors. Use a MEG system ({', '.join(MEG_SYSTEMS)}), an EEG montage, "
            "both as in neuromag306+biosemi64, or the path of a .fif file. "
            f"The montages are {', '.join(mne.channels.get_builtin_montages())}."
        ) from None
    return mne.create_info(montage.ch_names, NAMED_SFREQ, "eeg").set_montage(montage)


def _read(path: Path) -> mne.Info:
    if not path.is_file():
        raise Refusal(f"{path}: there is no such file. Give the path of a FIF file with the sensors.")
    try:
        info = mne.io.read_info(path)
    except Exception as error:  # MNE has no one error for a damaged file
        raise Refusal(
            f"{path}: no sensors can be read from it ({error}). Give a raw, evoked or info FIF file."
        ) from error
    positions = sensor_positions(info)
    placed = np.linalg.norm(positions, axis=1) > 0  # MNE writes zeros or NaN for an unknown position
    sensors = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=[])
    if not placed[sensors].any():
        raise Refusal(f"{path}: no MEG or EEG channel has a position. Give a file with sensor positions.")
    references = mne.pick_types(info, ref_meg=True, exclude=[])
    info = mne.pick_info(info, np.union1d(sensors[placed[sensors]], references))
    # Bad channels and projectors describe that recording's noise, not the noise simulated here.
    info["bads"] = []
    info["projs"].clear()
    return info


def _digitise_head(info: mne.Info) -> None:
    """Keep a real head shape; otherwise draw one on the sphere that the electrodes suggest."""
    kinds = [point["kind"] for point in info["dig"] or []]
    if kinds.count(FIFF.FIFFV_POINT_EXTRA) >= POINTS_FOR_A_SPHERE and FIFF.FIFFV_POINT_CARDINAL in kinds:
        return
    positions = sensor_positions(info)
    electrodes = {info.ch_names[index]: positions[index] for index in mne.pick_types(info, eeg=True)}
    known = info.get_montage().get_positions() if FIFF.FIFFV_POINT_CARDINAL in kinds else {}

    def digitise(sphere: HeadSphere) -> None:
        directions = spread_directions(200)
        scalp = sphere.at(directions[directions[:, 2] > -0.2])
        fiducials = {
            name: guess if known.get(name) is None else known[name]
            for name, guess in _fiducials(sphere).items()
        }
        info.set_montage(
            mne.channels.make_dig_montage(electrodes, hsp=scalp, coord_frame="head", **fiducials)
        )

    digitise(AVERAGE_HEAD)
    if len(electrodes) >= POINTS_FOR_A_SPHERE:
        digitise(fit_sphere(info, "eeg"))


def _fiducials(sphere: HeadSphere) -> dict[str, Array]:
    x, y, _ = np.eye(3) * sphere.radius
    return {"nasion": y, "lpa": -0.85 * x, "rpa": 0.85 * x}


def _seat_head(info: mne.Info) -> None:
    """Where no head position was measured, put the head upright in the middle of the helmet."""
    coils = sensor_positions(info)[mne.pick_types(info, meg=True, ref_meg=False)]
    if not len(coils):
        return
    sphere = fit_sphere(info)
    if info["dev_head_t"] is not None:
        # The identity is a placeholder if it puts coils inside the head.
        inside = np.linalg.norm(coils - sphere.centre, axis=1).min() < sphere.radius
        if not (inside and np.allclose(info["dev_head_t"]["trans"], np.eye(4))):
            return
    seat = (coils.min(axis=0) + coils.max(axis=0)) / 2
    seat[2] = coils[:, 2].max() - VERTEX_TO_SENSORS - sphere.radius
    device_to_head = np.eye(4)
    device_to_head[:3, 3] = sphere.centre - seat
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", device_to_head)
