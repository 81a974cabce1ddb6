"""Where each area of the somatosensory pathway can lie, in anybody's head."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..arrays import Array
from .sphere import Sphere

AreaName = Literal["SI", "SII", "brain-stem"]


@dataclass(frozen=True)
class Area:
    """All within `reach` of one of `centres`, or of its mirror image in the left hemisphere.

    Both are in units of the head sphere's radius, and the centres count from its origin.
    """

    centres: tuple[tuple[float, float, float], ...]
    reach: float
    vaguest: float  # m; a source whose 95 % ellipsoid has a longer semi-axis is not placed

    def margin(self, positions: Array, sphere: Sphere) -> Array:
        """How far inside each position lies, in metres. It is negative outside."""
        return np.asarray(
            self.reach * sphere.radius - np.linalg.norm(self._offsets(positions, sphere), axis=-1)
        )

    def confine(self, positions: Array, sphere: Sphere) -> Array:
        """The nearest positions within it."""
        offsets = self._offsets(positions, sphere)
        excess = np.linalg.norm(offsets, axis=-1, keepdims=True) / (self.reach * sphere.radius)
        return np.asarray(positions - offsets * (1 - 1 / np.maximum(excess, 1.0)))

    @cached_property
    def _both_sides(self) -> Array:
        return np.vstack([self.centres, np.multiply(self.centres, (-1, 1, 1))])

    def _offsets(self, positions: Array, sphere: Sphere) -> Array:
        """From the nearest centre."""
        offsets = positions[..., None, :] - sphere.origin - sphere.radius * self._both_sides
        nearest = self._both_sides[np.vecdot(offsets, offsets).argmin(axis=-1)]
        return np.asarray(positions - sphere.origin - sphere.radius * nearest)


# The hand's SI and SII are those of Hoechstetter 2001, table 3.2, with SII moved out and down to where
# it lies in spheres fitted to a head shape. The reach, 25 mm in an adult, covers people and spheres.
AREAS: dict[AreaName, Area] = {
    # Along the central sulcus, from the hand to the foot.
    "SI": Area(((0.49, 0.04, 0.58), (0.3, -0.05, 0.68), (0.1, -0.12, 0.72)), reach=0.28, vaguest=0.025),
    "SII": Area(((0.5, 0.05, 0.26),), reach=0.28, vaguest=0.02),
    # From the thalamus to the medulla. Sensors tell little about so deep a place.
    "brain-stem": Area(((0.0, -0.05, -0.3),), reach=0.45, vaguest=0.04),
}
