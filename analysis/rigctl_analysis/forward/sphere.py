"""The sphere that stands for the head."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF

from ..arrays import Array
from ..errors import AnalysisError
from .channels import FIFF_KINDS, has_position

ADULT_ORIGIN = (0.0, 0.0, 0.04)
ADULT_RADIUS = 0.09
SMALLEST_RADIUS, LARGEST_RADIUS = 0.04, 0.13
FARTHEST_ORIGIN = 0.1
FEWEST_POINTS = 10
_ROUND = 0.0015  # m off a sphere: more than a digitiser errs, and less than any head does


@dataclass(frozen=True)
class Sphere:
    """The scalp, in metres in the head frame. `basis` says in a few words where it came from."""

    origin: tuple[float, float, float]
    radius: float
    basis: str
    approximate: bool

    def __post_init__(self) -> None:
        if not SMALLEST_RADIUS <= self.radius <= LARGEST_RADIUS:
            raise AnalysisError(
                f"A head radius of {self.radius * 1e3:.4g} mm ({self.basis}) is outside the plausible "
                f"{SMALLEST_RADIUS * 1e3:.0f} to {LARGEST_RADIUS * 1e3:.0f} mm. "
                "Check the units of the head points and electrode positions: they are read as metres."
            )
        _check_origin(self.origin)


def head_sphere(info: mne.Info, origin: Sequence[float] | None = None) -> Sphere:
    """The sphere through the head points, else the electrodes, else an adult's, labelled approximate."""
    found = outlines(info)
    if origin is not None:
        _check_origin(origin)
        distances = [np.linalg.norm(points - origin, axis=1) for points in found.values()]
        radius = float(np.median(distances[0])) if distances else ADULT_RADIUS
        return Sphere(tuple(np.asarray(origin, float).tolist()), radius, "origin given", approximate=False)
    for name, points in found.items():
        centre, radius = sphere_through(points)
        if _surround(points, centre):
            basis = f"fitted to {len(points)} {name}"
            return Sphere(tuple(centre.tolist()), radius, basis, approximate=False)
    reason = "the head shape is partial" if found else "no head shape"
    return Sphere(ADULT_ORIGIN, ADULT_RADIUS, f"adult default, {reason}", approximate=True)


def has_head_shape(info: mne.Info) -> bool:
    """Whether the digitised points outline a head. A phantom's lie on a sphere, and tell no more than it."""
    if (points := outlines(info).get("head points")) is None:
        return False
    centre, radius = sphere_through(points)
    return _surround(points, centre) and bool(
        (np.linalg.norm(points - centre, axis=1) - radius).std() > _ROUND
    )


def outlines(info: mne.Info) -> dict[str, Array]:
    """The sets of points that lie on the scalp, best first."""

    def digitised(kind: int) -> list[Array]:
        return [
            point["r"]
            for point in info["dig"] or ()
            if point["kind"] == kind and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        ]

    electrodes = [
        channel["loc"][:3]
        for index, channel in enumerate(info["chs"])
        if channel["kind"] == FIFF_KINDS["eeg"] and has_position(info, index)
    ]
    found = {
        "head points": _without_face(digitised(FIFF.FIFFV_POINT_EXTRA)),
        "electrodes": _without_face(electrodes or digitised(FIFF.FIFFV_POINT_EEG)),
    }
    return {name: points for name, points in found.items() if len(points) >= FEWEST_POINTS}


def _without_face(listed: list[Array]) -> Array:
    points = np.array(listed, dtype=float).reshape(-1, 3)
    on_face = (points[:, 1] > 1e-6) & (points[:, 2] < -1e-6)
    return np.asarray(points[~on_face & np.isfinite(points).all(axis=1)])


def sphere_through(points: Array, weights: Array | float = 1.0) -> tuple[Array, float]:
    """The centre and radius of the sphere through (points, 3), by least squares with these weights."""
    # |p|² = 2 p·c + (R² − |c|²) is linear in the centre and the bracket.
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution = np.linalg.lstsq((design.T * weights).T, (points**2).sum(axis=1) * weights)[0]
    centre = solution[:3]
    return centre, float(np.sqrt(solution[3] + centre @ centre))


def _surround(points: Array, centre: Array) -> bool:
    """Whether the points pin the centre down. A patch or a ring is nearly flat, and does not."""
    thickness = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1]
    return bool(thickness > 0.1 * np.linalg.norm(points - centre))  # a hemisphere has 0.29


def _check_origin(origin: Sequence[float]) -> None:
    if len(origin) != 3 or not np.linalg.norm(origin) <= FARTHEST_ORIGIN:
        shown = ", ".join(f"{value * 1e3:.4g}" for value in origin)
        raise AnalysisError(
            f"The sphere's origin, ({shown}) mm, is not a point inside a head. "
            "Check its units and frame: in the head frame it is near (0, 0, 40) mm."
        )
