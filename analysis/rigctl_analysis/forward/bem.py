"""Lead fields from a boundary-element solution.

A reading is linear in the potentials that the dipole would make at the vertices in an unbounded medium.
That map is worked out once, so a field then costs one product.
"""

import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .layers import Layers
from .model import SphereForward
from .shaped import ShapedHead, batches, coil_points

FARTHEST_ELECTRODES = 0.02  # their median distance from the scalp


class BemHead(ShapedHead):
    def __init__(self, spherical: SphereForward, layers: Layers) -> None:
        super().__init__(spherical, layers)
        self._vertices = np.vstack([surface.vertices for surface in layers.surfaces]).T.copy()
        self._coils = coil_points(spherical) if self.modality == "meg" else None
        sizes = [len(surface.vertices) for surface in layers.surfaces]
        inside = np.repeat(layers.conductivities, sizes)
        outside = np.repeat((0.0, *layers.conductivities[:-1]), sizes)
        pickup = self._coil_pickup(*self._coils) * (inside - outside) if self._coils else self._scalp_pickup()
        solution = layers.conductor["solution"][: pickup.shape[1]]
        self._transfer = np.ascontiguousarray((pickup @ solution / (2 * np.pi * (inside + outside))).T)

    def readings(self, positions: Array) -> Array:
        return np.concatenate([self._readings(positions[batch]) for batch in batches(len(positions))])

    def slopes(self, positions: Array, moments: Array) -> Array:
        return np.concatenate(
            [self._slopes(positions[part], moments[part]) for part in batches(len(positions))]
        )

    def _readings(self, positions: Array) -> Array:
        readings = self._through_boundaries(_falloff(self._vertices - positions[..., None]))
        if self._coils:
            places, normals = self._coils
            readings += _cross(_falloff(places - positions[..., None, None]), normals[None]).sum(axis=2)
        return readings

    def _slopes(self, positions: Array, moments: Array) -> Array:
        slopes = self._through_boundaries(_slope(self._vertices - positions[..., None], moments[..., None]))
        if self._coils:
            places, normals = self._coils
            turned = _cross(normals[None], moments[..., None, None])
            slopes += _slope(places - positions[..., None, None], turned).sum(axis=2)
        return slopes

    def _through_boundaries(self, potentials: Array) -> Array:
        flat = potentials.reshape(-1, len(self._transfer)) @ self._transfer
        return np.asarray(flat.reshape(len(potentials), 3, flat.shape[1]))

    def _coil_pickup(self, places: Array, normals: Array) -> Array:
        """(coils, vertices): by Geselowitz's formula, each vertex acts like a dipole along its normal."""
        areas = np.vstack([surface.vertex_areas for surface in self.layers.surfaces])
        parts = []
        for batch in batches(len(areas)):
            falloff = _falloff(places - self._vertices.T[batch, :, None, None])
            parts.append(np.einsum("vx,vxks->vs", -areas[batch], _cross(falloff, normals[None])))
        return np.concatenate(parts).T

    def _scalp_pickup(self) -> Array:
        self.layers.require_scalp()
        scalp = self.layers.surfaces[0]
        electrodes = np.array([self.info["chs"][pick]["loc"][:3] for pick in self.picks])
        weights = scalp.interpolation(electrodes)
        apart = np.median(np.linalg.norm(weights @ scalp.vertices - electrodes, axis=1))
        if apart > FARTHEST_ELECTRODES:
            raise AnalysisError(
                f"The electrodes lie some {apart * 1e3:.0f} mm from the scalp of {self.layers.basis}. "
                "Check the coregistration and the electrode positions."
            )
        return weights


# In all that follows, axis 1 holds x, y and z, and `offsets` run from the dipole to the point.
def _falloff(offsets: Array) -> Array:
    squares = _dot(offsets, offsets)
    return np.asarray(offsets * (1 / (squares * np.sqrt(squares))))


def _slope(offsets: Array, moments: Array) -> Array:
    """Of moment · falloff, as the dipole moves."""
    squares = _dot(offsets, offsets)
    return np.asarray(
        (offsets * (3 * _dot(moments, offsets) / squares) - moments) / (squares * np.sqrt(squares))
    )


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("nx...,nx...->n...", a, b)[:, None])


def _cross(a: Array, b: Array) -> Array:
    return np.stack([a[:, i] * b[:, j] - a[:, j] * b[:, i] for i, j in ((1, 2), (2, 0), (0, 1))], axis=1)
