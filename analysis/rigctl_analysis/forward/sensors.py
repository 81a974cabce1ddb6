"""MEG coils and EEG electrodes in one form: each is a weighted sum over a few points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array


class Sensors(NamedTuple):
    """Laid out so that the inner loop of a field runs across sensors, in vector instructions.

    `points[k, :, s]` is point k of sensor s: its x, y and z from the sphere's origin, its distance from
    there, and its weights (a coil's weighted normal, or an electrode's single weight). Only the first
    `counts[k]` sensors have a point k.
    """

    magnetic: bool
    points: Array
    counts: NDArray[np.int64]


def pack(sensors: Sequence[Array], mixing: Array, *, magnetic: bool) -> tuple[Sensors, Array]:
    """Pack rows of (x, y, z, weights) per sensor. `mixing`, channels by sensors, follows their new order."""
    sizes = np.array([len(rows) for rows in sensors])
    order = np.argsort(-sizes, kind="stable")
    points = np.zeros((sizes.max(), sensors[0].shape[1] + 1, len(sensors)))
    for column, index in enumerate(order):
        rows = sensors[index]
        points[: len(rows), :, column] = np.insert(rows, 3, np.linalg.norm(rows[:, :3], axis=1), axis=1)
    counts = np.array([(sizes > k).sum() for k in range(sizes.max())], dtype=np.int64)
    return Sensors(magnetic, points, counts), mixing[:, order]
