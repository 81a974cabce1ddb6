"""Arithmetic on head positions."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array
from ..forward.sphere import ADULT_ORIGIN

HEAD_CENTRE = np.array([*ADULT_ORIGIN, 1.0])
# Cortex lies about 70 mm from the centre: at the sides, at the front and back, and on top.
_CORTEX = HEAD_CENTRE + 0.07 * np.vstack([np.eye(4)[:3], -np.eye(4)[:2]])
_FARTHEST = 0.25  # m between the origins of the two frames


def is_position(transform: Array) -> bool:
    turn = transform[:3, :3]
    return bool(
        np.isfinite(transform).all()
        and np.allclose(turn @ turn.T, np.eye(3), atol=0.01)
        and np.linalg.det(turn) > 0
        and np.linalg.norm(transform[:3, 3]) < _FARTHEST
    )


def displacement(positions: Array, start: Array) -> Array:
    """How far the part of the cortex that has moved most is from where it was at `start`, in metres."""
    moved = _CORTEX @ (positions @ np.linalg.inv(start)).mT - _CORTEX
    return np.asarray(np.linalg.norm(moved, axis=-1).max(axis=-1))


def shift_and_turn(position: Array, start: Array) -> tuple[Array, Array]:
    """Of the head's centre in metres, and about it in degrees, along the head's axes at `start`."""
    moved = start @ np.linalg.inv(position)
    return (moved @ HEAD_CENTRE - HEAD_CENTRE)[:3], Rotation.from_matrix(moved[:3, :3]).as_rotvec(
        degrees=True
    )


def mean_position(positions: Array) -> Array:
    """The head's centre is at its mean place, and the head has the rotation nearest to all of them."""
    to_device = np.linalg.inv(positions).mean(axis=0)
    centre, (left, _, right) = to_device @ HEAD_CENTRE, np.linalg.svd(to_device[:3, :3])
    to_device[:3, :3] = left @ right
    to_device[:, 3] += centre - to_device @ HEAD_CENTRE
    return np.asarray(np.linalg.inv(to_device))
