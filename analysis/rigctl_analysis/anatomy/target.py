"""A source as the target of a TMS navigator."""

from collections.abc import Mapping

import numpy as np

from rigctl_analysis.anatomy.frames import Frames

from ..arrays import Array, unit
from ..forward.surface import Surface, transformed
from ..inverse.dipole import Dipole

HEADER = ("frame", "point", "x_mm", "y_mm", "z_mm", "direction_x", "direction_y", "direction_z")


def target_rows(
    dipole: Dipole, scalp: Surface, fiducials: Mapping[str, Array], frames: Frames
) -> list[list[str | float]]:
    """In every frame: the source and its current, the coil's spot and its aim, and the fiducials."""
    position = np.array(dipole.position)
    entry = scalp.interpolation(position[None])[0] @ scalp.vertices
    points = {
        "target": (position, np.array(dipole.orientation)),
        "entry": (entry, position - entry),
        **{name: (place, np.zeros(3)) for name, place in fiducials.items()},
    }
    return [
        [frame, name, *(transformed(affine, place) * 1e3).tolist(), *unit(affine[:3, :3] @ way).tolist()]
        for frame, affine in {"head": np.eye(4), **frames.affines}.items()
        for name, (place, way) in points.items()
    ]
