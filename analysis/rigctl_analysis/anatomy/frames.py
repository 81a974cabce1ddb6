"""The frames in which a position is reported, and a group's seeds and a TMS navigator's target in them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from mne.transforms import apply_trans

from ..arrays import Array, unit
from ..forward.sphere import ADULT_RADIUS, Sphere
from ..forward.surface import Surface
from ..inverse.dipole import Dipole
from ..inverse.seeding import SeedSource

# FreeSurfer's own matrix, and the pooled icbm2tal of Lancaster et al. Shifts are in metres.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0, 0, 0, 1],
    ]
)
MNI152_TO_TALAIRACH = np.array(
    [
        [0.9357, 0.0029, -0.0072, -1.0423e-3],
        [-0.0065, 0.9396, -0.0726, -1.3940e-3],
        [0.0103, 0.0752, 0.8967, 3.6475e-3],
        [0, 0, 0, 1],
    ]
)


@dataclass(frozen=True, eq=False)
class Frames:
    """Affines from the head frame, by name: "mni" and "talairach", and with an MRI "mri" and "scanner"."""

    affines: dict[str, Array]
    basis: str  # of the way to MNI

    def to(self, frame: str, positions: Array) -> Array:
        return np.asarray(apply_trans(self.affines[frame], positions))

    def describe(self, position: Array | tuple[float, ...]) -> dict[str, list[float]]:
        return {
            f"{frame}_mm": (self.to(frame, np.asarray(position)) * 1e3).tolist() for frame in self.affines
        }


def standard_frames(to_mni305: Array) -> dict[str, Array]:
    to_mni = MNI305_TO_MNI152 @ to_mni305
    return {"mni": to_mni, "talairach": MNI152_TO_TALAIRACH @ to_mni}


def to_mni(seeds: Mapping[str, SeedSource], sphere: Sphere, frames: Frames) -> dict[str, SeedSource]:
    """One person's seeds in MNI space: from its origin, in units of an adult head's radius."""
    turn = frames.affines["mni"][:3, :3]
    return {
        name: own._replace(
            place=frames.to("mni", sphere.origin + sphere.radius * own.place) / ADULT_RADIUS,
            axes=unit(own.axes @ turn.T),
        )
        for name, own in seeds.items()
    }


def from_mni(seeds: Mapping[str, SeedSource], sphere: Sphere, frames: Frames) -> dict[str, SeedSource]:
    """The group's seeds in one head, for `seeded` and `aligned`."""
    to_head = np.linalg.inv(frames.affines["mni"])
    return {
        name: mean._replace(
            place=(apply_trans(to_head, mean.place * ADULT_RADIUS) - sphere.origin) / sphere.radius,
            axes=unit(mean.axes @ to_head[:3, :3].T),
        )
        for name, mean in seeds.items()
    }


_TARGET_COLUMNS = ("frame", "point", "x_mm", "y_mm", "z_mm", "direction_x", "direction_y", "direction_z")


def target_rows(
    dipole: Dipole, scalp: Surface, fiducials: Mapping[str, Array], frames: Frames
) -> Iterator[dict[str, str | float]]:
    """In every frame: the source and its current, the coil's spot and its aim, and the fiducials."""
    position = np.array(dipole.position)
    entry = scalp.interpolation(position[None])[0] @ scalp.vertices
    points = {
        "target": (position, np.array(dipole.orientation)),
        "entry": (entry, position - entry),
        **{name: (place, np.zeros(3)) for name, place in fiducials.items()},
    }
    for frame, affine in {"head": np.eye(4), **frames.affines}.items():
        for name, (place, way) in points.items():
            values = *(apply_trans(affine, place) * 1e3).tolist(), *unit(affine[:3, :3] @ way).tolist()
            yield dict(zip(_TARGET_COLUMNS, (frame, name, *values), strict=True))
