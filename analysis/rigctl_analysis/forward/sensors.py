"""MEG coils and EEG electrodes in one form: each is a weighted sum over a few points.

Coils are integration points in the head frame, with CTF's reference compensation. Electrodes lie on four
concentric shells: brain, cerebrospinal fluid, skull and scalp.
"""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, unit
from ..errors import AnalysisError
from .channels import has_position
from .sphere import Sphere


class PackedSensors(NamedTuple):
    """Laid out so that the inner loop of a field runs across sensors, in vector instructions.

    `points[k, :, s]` is point k of sensor s: its x, y and z from the sphere's origin, its distance from
    there, and its weights (a coil's weighted normal, or an electrode's single weight). Only the first
    `counts[k]` sensors have a point k.
    """

    magnetic: bool
    points: Array
    counts: NDArray[np.int64]


def pack(sensors: Sequence[Array], mixing: Array, *, magnetic: bool) -> tuple[PackedSensors, Array]:
    """Pack rows of (x, y, z, weights) per sensor. `mixing`, channels by sensors, follows their new order."""
    sizes = np.array([len(rows) for rows in sensors])
    order = np.argsort(-sizes, kind="stable")
    points = np.zeros((sizes.max(), sensors[0].shape[1] + 1, len(sensors)))
    for column, index in enumerate(order):
        rows = sensors[index]
        points[: len(rows), :, column] = np.insert(rows, 3, np.linalg.norm(rows[:, :3], axis=1), axis=1)
    counts = np.array([(sizes > k).sum() for k in range(sizes.max())], dtype=np.int64)
    return PackedSensors(magnetic, points, counts), mixing[:, order]


MU0_OVER_4PI = 1e-7
ACCURATE = 2  # the finest of the integration rules in coil_def.dat
GRADE_UNIT = 1 << 16  # a channel's coil type holds its compensation grade in the upper half


def coil_sensors(info: mne.Info, picks: Sequence[int], sphere: Sphere) -> tuple[PackedSensors, Array]:
    """The coils behind these channels, references included, and the matrix from coils to channels."""
    to_sphere = _head_position(info, sphere)
    to_sphere[:3, 3] -= sphere.origin
    return placed_sensors(info, picks, to_sphere)


def placed_sensors(info: mne.Info, picks: Sequence[int], from_device: Array) -> tuple[PackedSensors, Array]:
    """The same in any frame."""
    references, weights = _compensation(info, picks)
    coils = [_integration_points(info, index, from_device) for index in (*picks, *references)]
    return pack(coils, np.hstack([np.eye(len(picks)), -weights]), magnetic=True)


def moved_sensors(sensors: PackedSensors, change: Array, origin: Sequence[float]) -> PackedSensors:
    """Coils whose points count from `origin`, after the transform `change` of the frame that it lies in."""
    turn, points = change[:3, :3], np.empty_like(sensors.points)
    points[:, :3] = turn @ sensors.points[:, :3] + ((turn - np.eye(3)) @ origin + change[:3, 3])[:, None]
    points[:, 3], points[:, 4:] = np.linalg.norm(points[:, :3], axis=1), turn @ sensors.points[:, 4:]
    return sensors._replace(points=points)


def _head_position(info: mne.Info, sphere: Sphere) -> Array:
    stored = info["dev_head_t"]
    # Some software stores the identity for "not measured". It is believed only beside a known sphere.
    if (
        stored is None
        or not np.isfinite(stored["trans"]).all()
        or (sphere.approximate and np.allclose(stored["trans"], np.eye(4)))
    ):
        raise AnalysisError(
            "There is no head position, so the MEG sensors cannot be placed around the head. "
            "Take the sensors from a FIF file of this session in which the head position was measured."
        )
    return np.array(stored["trans"], dtype=float)


def _integration_points(info: mne.Info, index: int, to_sphere: Array) -> Array:
    channel = info["chs"][index]
    coil_type = int(channel["coil_type"]) % GRADE_UNIT
    rule = _integration_rules().get(coil_type)
    if rule is None:
        raise AnalysisError(
            f"{channel['ch_name']} has coil type {coil_type}, whose geometry MNE does not define. "
            "Take the sensors from a FIF file with the right coil types, or mark the channel bad."
        )
    rotation, shift = to_sphere[:3, :3], to_sphere[:3, 3]
    centre = rotation @ channel["loc"][:3] + shift
    axes = channel["loc"][3:].reshape(3, 3) @ rotation.T
    weights, offsets, normals = rule[:, :1], rule[:, 1:4], rule[:, 4:]
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return np.hstack([centre + offsets @ axes, MU0_OVER_4PI * weights * (normals @ axes)])


@cache
def _integration_rules() -> dict[int, Array]:
    """Rows of (weight, offset, normal) in the coil's own frame, by coil type."""
    text = (files("mne") / "data" / "coil_def.dat").read_text(encoding="utf-8")
    lines = (line.split() for line in text.splitlines() if line.strip() and not line.startswith("#"))
    rules = {}
    for header in lines:
        coil_type, accuracy, count = map(int, header[1:4])
        rows = [next(lines) for _ in range(count)]
        if accuracy == ACCURATE:
            rules[coil_type] = np.array(rows, dtype=float)
    return rules


def _compensation(info: mne.Info, picks: Sequence[int]) -> tuple[list[int], Array]:
    """The reference channels that were subtracted from these channels, and their weights."""
    grades = {int(info["chs"][index]["coil_type"]) // GRADE_UNIT for index in picks}
    if len(grades) > 1:
        raise AnalysisError(
            f"The MEG channels mix compensation grades {sorted(grades)}. Bring them all to one grade."
        )
    grade = grades.pop()
    if grade == 0:
        return [], np.zeros((len(picks), 0))
    names = [info["ch_names"][index] for index in picks]
    table = next((entry["data"] for entry in info["comps"] if entry["kind"] == grade), None)
    placed = {name: index for index, name in enumerate(info["ch_names"]) if has_position(info, index)}
    if table is None or set(table["col_names"]) - set(placed) or set(names) - set(table["row_names"]):
        raise AnalysisError(
            f"The MEG data have grade {grade} compensation, but its reference channels or weights are "
            "missing. Use a file that keeps the reference channels."
        )
    rows = [table["row_names"].index(name) for name in names]
    return [placed[name] for name in table["col_names"]], table["data"][rows]


SHELL_RADII = (0.90, 0.92, 0.97, 1.0)
SPHERE_SKULL_CONDUCTIVITY = 0.004  # S/m


def conductivities(skull: float) -> tuple[float, ...]:
    return 0.33, 1.0, skull, 0.33


def on_scalp(info: mne.Info, picks: Sequence[int], sphere: Sphere) -> Array:
    """The electrodes, moved along the radius onto the sphere (Buchner et al. 1995).

    On a real head they lie up to 20 mm off it, where the shells' formula does not hold.
    """
    offsets = np.array([info["chs"][index]["loc"][:3] for index in picks]) - sphere.origin
    return np.asarray(sphere.origin + sphere.radius * unit(offsets))


def electrode_sensors(
    info: mne.Info, picks: Sequence[int], sphere: Sphere, skull: float
) -> tuple[PackedSensors, Array]:
    """The electrodes behind these channels, and the matrix from electrodes to channels."""
    # Berg and Scherg: shells act like a uniform sphere with three dipoles, at multiples of the true
    # position. Scaling the electrode the other way does the same, and leaves one dipole and three points.
    multiples, strengths = _berg_parameters(skull)
    weights = strengths / (4 * np.pi * multiples * np.abs(multiples))
    positions = on_scalp(info, picks, sphere) - sphere.origin
    electrodes = [np.column_stack([np.outer(1 / multiples, position), weights]) for position in positions]
    return pack(electrodes, np.eye(len(picks)), magnetic=False)


@cache
def _berg_parameters(skull: float) -> tuple[Array, Array]:
    """They do not depend on the head's size. The strengths include the scalp's resistivity."""
    shells = mne.make_sphere_model(relative_radii=SHELL_RADII, sigmas=conductivities(skull), verbose="error")
    return shells["mu"], shells["lambda"]
