"""What all heads that follow the skull share."""

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .layers import Layers
from .model import SphereForward

MARGIN = 0.005  # from the inner skull, nearer to which a mesh's fields are wrong
FARTHEST_CENTRE = 0.05  # of the brain from that of the head's sphere
BATCH = 32  # positions at a time, so that their arrays stay in the CPU's cache


class ShapedHead:
    """Takes its channels and their mixing from the spherical model of the same recording."""

    def __init__(self, spherical: SphereForward, layers: Layers) -> None:
        self.info, self.modality, self.sphere = spherical.info, spherical.modality, spherical.sphere
        self.picks, self.mixing, self.layers = spherical.picks, spherical.mixing, layers
        apart = np.linalg.norm(layers.inner_skull.centre - self.sphere.origin)
        if not apart < FARTHEST_CENTRE:
            raise AnalysisError(
                f"The brain of {layers.basis} lies {apart * 1e3:.0f} mm from the centre of the head. "
                "Check that the coregistration is that of this person, and in metres."
            )

    def confine(self, positions: Array) -> Array:
        return self.layers.inner_skull.confine(positions, MARGIN)

    def conductor(self) -> mne.bem.ConductorModel:
        return self.layers.conductor


def coil_points(spherical: SphereForward) -> tuple[Array, Array]:
    """Where the coils are sampled, and their weighted normals there: each (3, points a coil, coils)."""
    packed = spherical.sensors.points.swapaxes(0, 1)
    # A coil with fewer points is filled up with ones of no weight, which must not lie in the brain.
    places = np.where(packed[3] > 0, packed[:3], packed[:3, :1])
    return places + np.reshape(spherical.sphere.origin, (3, 1, 1)), np.ascontiguousarray(packed[4:])


def batches(count: int) -> list[slice]:
    return [slice(first, first + BATCH) for first in range(0, max(count, 1), BATCH)]
