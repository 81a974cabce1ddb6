"""Puts what was found into the participant's anatomy."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rigctl.storage.writing import Rows
from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import Dipole

if TYPE_CHECKING:
    from rigctl_analysis.anatomy import Atlas, Frames, Mri

PLANES = {"Sagittal": (1, 2), "Coronal": (0, 2), "Axial": (0, 1)}


@dataclass(frozen=True)
class Slices:
    """Through one dipole, in the MRI's frame."""

    position: Array
    orientation: Array
    images: dict[str, Array]
    extent: tuple[float, float]


@dataclass(kw_only=True)
class Located:
    basis: str
    places: dict[str, dict[str, Any]] = field(default_factory=dict)  # by source, as in results.json
    slices: dict[str, Slices] = field(default_factory=dict)
    path: list[dict[str, Any]] = field(default_factory=list)  # a moving dipole, likewise
    target: Rows = field(default_factory=list)


def place_of(position: Array | tuple[float, ...], frames: "Frames", atlas: "Atlas | None") -> dict[str, Any]:
    areas = {"areas_percent": mean_areas(np.array([position]), frames, atlas)} if atlas else {}
    return {**frames.describe(position), **areas}


def mean_areas(positions: Array, frames: "Frames", atlas: "Atlas") -> dict[str, float]:
    return {
        area: 100 * float(each.mean())
        for area, each in atlas.probabilities(frames.to("mni", positions)).items()
    }


def slices_through(dipole: Dipole, frames: "Frames", mri: "Mri") -> Slices:
    position = frames.to("mri", np.array(dipole.position))
    images = {name: mri.slice(position, axes) for name, axes in PLANES.items()}
    return Slices(position, frames.affines["mri"][:3, :3] @ dipole.orientation, images, mri.extent)
