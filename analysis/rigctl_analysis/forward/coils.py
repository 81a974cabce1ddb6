"""MEG channels as integration points in the head frame, with CTF's reference compensation."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files

import mne
import numpy as np

from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.channels import has_position
from rigctl_analysis.forward.sensors import Sensors, pack
from rigctl_analysis.forward.sphere import Sphere

from ..arrays import Array

MU0_OVER_4PI = 1e-7
ACCURATE = 2  # the finest of the integration rules in coil_def.dat
GRADE_UNIT = 1 << 16  # a channel's coil type holds its compensation grade in the upper half


def coil_sensors(info: mne.Info, picks: Sequence[int], sphere: Sphere) -> tuple[Sensors, Array]:
    """The coils behind these channels, references included, and the matrix from coils to channels."""
    to_sphere = _head_position(info, sphere)
    to_sphere[:3, 3] -= sphere.origin
    references, weights = _compensation(info, picks)
    coils = [_integration_points(info, index, to_sphere) for index in (*picks, *references)]
    return pack(coils, np.hstack([np.eye(len(picks)), -weights]), magnetic=True)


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
