"""An array of sensors, by name or from a file, with a head shape and a head position."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike, NDArray

from rigctl.acquisition.sensor_positions import is_fif
from rigctl.errors import Refusal
from rigctl_analysis.anatomy import Template, fit_template
from rigctl_analysis.arrays import Array, spread_directions, unit
from rigctl_analysis.forward import Sphere, Surface, sphere_through


@dataclass(frozen=True, eq=False)
class HeadSphere:
    centre: Array  # metres, head frame
    radius: float

    def at(self, unit_positions: ArrayLike) -> Array:
        """Where points of the unit sphere lie in this head."""
        return self.centre + self.radius * np.asarray(unit_positions, dtype=np.float64)

    @property
    def for_fits(self) -> Sphere:
        return Sphere(tuple(self.centre.tolist()), self.radius, "simulated", approximate=False)


def fit_sphere(info: mne.Info, points: str = "auto") -> HeadSphere:
    radius, centre, _ = mne.bem.fit_sphere_to_headshape(info, points, units="m", verbose="error")
    return HeadSphere(centre, float(radius))


def sensor_positions(info: mne.Info) -> Array:
    """Coils in the device frame, electrodes in the head frame."""
    return np.array([channel["loc"][:3] for channel in info["chs"]])


MEG_SYSTEMS = {"neuromag306": "neuromag", "ctf151": "ctf151", "ctf275": "ctf275"}
NAMED_SFREQ = 1000.0
AVERAGE_HEAD = HeadSphere(np.array([0.0, 0.0, 0.04]), 0.09)
VERTEX_TO_SENSORS = 0.03  # metres, as in real Vectorview and CTF recordings
POINTS_FOR_A_SPHERE = 16


def load_sensors(spec: str = "neuromag306", head_size: Array | None = None) -> mne.Info:
    """The sensors of a MEG system, an EEG montage, both joined by "+", or a FIF file.

    Where no head shape was measured, it is fsaverage's, stretched by `head_size`; or else a sphere.
    """
    with mne.use_log_level("error"):
        info = _read(Path(spec)) if is_fif(spec) else _named(spec)
    return with_head(info, head_size, keeps_electrodes=is_fif(spec))


def with_head(info: mne.Info, head_size: Array | None, *, keeps_electrodes: bool) -> mne.Info:
    """Adds, in place, the head shape and position that `info` lacks."""
    with mne.use_log_level("error"):
        _digitise_head(info, head_size, keeps_electrodes)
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
    info = mne.pick_info(info, placed_sensors(info, path))
    # Bad channels and projectors describe that recording's noise, not the noise simulated here.
    info["bads"] = []
    info["projs"].clear()
    return info


def placed_sensors(info: mne.Info, path: Path) -> NDArray[np.intp]:
    """The MEG and EEG channels that have a position, and the MEG's references."""
    placed = np.linalg.norm(sensor_positions(info), axis=1) > 0  # MNE writes zeros or NaN for an unknown one
    sensors = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=[])
    if not placed[sensors].any():
        raise Refusal(
            f"{path}: no MEG or EEG channel has a position. Give --sensors a montage or a file that has them."
        )
    return np.union1d(sensors[placed[sensors]], mne.pick_types(info, ref_meg=True, exclude=[]))


def _digitise_head(info: mne.Info, head_size: Array | None, keeps_electrodes: bool) -> None:
    """Keeps a real head shape. Otherwise it draws one, around the electrodes if they are to stay."""
    kinds = [point["kind"] for point in info["dig"] or []]
    if kinds.count(FIFF.FIFFV_POINT_EXTRA) >= POINTS_FOR_A_SPHERE and FIFF.FIFFV_POINT_CARDINAL in kinds:
        return
    positions = sensor_positions(info)
    electrodes = {info.ch_names[i]: positions[i] for i in mne.pick_types(info, eeg=True, exclude=[])}
    known = info.get_montage().get_positions() if FIFF.FIFFV_POINT_CARDINAL in kinds else {}
    directions = spread_directions(200)
    directions = directions[directions[:, 2] > -0.2]

    def digitise(scalp: Array, guesses: dict[str, Array]) -> None:
        fiducials = {
            name: guess if known.get(name) is None else known[name] for name, guess in guesses.items()
        }
        info.set_montage(
            mne.channels.make_dig_montage(electrodes, hsp=scalp, coord_frame="head", **fiducials)
        )

    has_cap = len(electrodes) >= POINTS_FOR_A_SPHERE
    if head_size is None:
        digitise(AVERAGE_HEAD.at(directions), _fiducials(AVERAGE_HEAD))
        if has_cap:
            digitise((sphere := fit_sphere(info, "eeg")).at(directions), _fiducials(sphere))
        return
    template = fit_template(info) if keeps_electrodes and has_cap else Template.scaled(head_size)
    scalp = template.layers().surfaces[0]
    if electrodes and not keeps_electrodes:  # the cap is pulled over this head, and digitised there
        cap, known = np.array(list(electrodes.values())), {}
        electrodes = dict(zip(electrodes, _on(scalp, unit(cap - sphere_through(cap)[0])), strict=True))
    digitise(_on(scalp, directions), template.fiducials)


def _on(surface: Surface, directions: Array) -> Array:
    return surface.centre + directions * surface.radii(directions)[:, None]


def _fiducials(sphere: HeadSphere) -> dict[str, Array]:
    x, y, _ = np.eye(3) * sphere.radius
    return {"nasion": y, "lpa": -0.85 * x, "rpa": 0.85 * x}


def _seat_head(info: mne.Info) -> None:
    """Where no head position was measured, put the head upright in the middle of the helmet."""
    coils = sensor_positions(info)[mne.pick_types(info, meg=True, ref_meg=False, exclude=[])]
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
