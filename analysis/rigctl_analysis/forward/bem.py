"""Lead fields from a boundary-element solution."""

import math

import numpy as np

from ..arrays import Array
from ..compiling import compiled, compiled_part
from ..errors import AnalysisError
from .model import SphereForward
from .sensors import PackedSensors
from .shaped import ShapedHead, batches
from .sphere import Sphere
from .surface import Layers

FARTHEST_ELECTRODES = 0.02  # their median distance from the scalp


class BemFields:
    """What coils or electrodes read of dipoles within `layers`. Shapes are those of `LeadFields`.

    A reading is linear in the potentials that the dipole would make at the vertices in an unbounded medium.
    That map is worked out once, so a field then costs one product.
    """

    def __init__(self, layers: Layers, pickup: Array, coils: tuple[PackedSensors, Array] | None) -> None:
        self._vertices = np.vstack([surface.vertices for surface in layers.surfaces]).T.astype(float, "C")
        self._coils = coils
        inside, outside = _sides(layers)
        solution = layers.conductor["solution"][: pickup.shape[1]]
        self._transfer = np.ascontiguousarray((pickup @ solution / (2 * np.pi * (inside + outside))).T)

    @classmethod
    def at_coils(cls, layers: Layers, coils: PackedSensors, sphere: Sphere) -> "BemFields":
        """By Geselowitz's formula, each vertex acts like a dipole along its normal."""
        origin, (inside, outside) = np.array(sphere.origin), _sides(layers)
        places = np.vstack([surface.vertices for surface in layers.surfaces]) - origin
        areas = np.vstack([surface.vertex_areas for surface in layers.surfaces])
        pickup = np.einsum("vx,vxs->sv", -areas, _primary(coils, np.ascontiguousarray(places)))
        return cls(layers, pickup * (inside - outside), (coils, origin))

    @classmethod
    def at_electrodes(cls, layers: Layers, electrodes: Array) -> "BemFields":
        layers.require_scalp()
        scalp = layers.surfaces[0]
        weights = scalp.interpolation(electrodes)
        apart = np.median(np.linalg.norm(weights @ scalp.vertices - electrodes, axis=1))
        if apart > FARTHEST_ELECTRODES:
            raise AnalysisError(
                f"The electrodes lie some {apart * 1e3:.0f} mm from the scalp of {layers.basis}. "
                "Check the coregistration and the electrode positions."
            )
        return cls(layers, weights, None)

    def readings(self, positions: Array) -> Array:
        positions = np.array(positions, dtype=float, order="C")
        readings = np.concatenate(
            [
                self._through_boundaries(_potentials(self._vertices, positions[part]))
                for part in batches(len(positions))
            ]
        )
        if self._coils:
            readings += _primary(self._coils[0], positions - self._coils[1])
        return readings

    def slopes(self, positions: Array, moments: Array) -> Array:
        positions, moments = (np.array(each, dtype=float, order="C") for each in (positions, moments))
        slopes = np.concatenate(
            [
                self._through_boundaries(_potential_slopes(self._vertices, positions[part], moments[part]))
                for part in batches(len(positions))
            ]
        )
        if self._coils:
            slopes += _primary_slopes(self._coils[0], positions - self._coils[1], moments)
        return slopes

    def _through_boundaries(self, potentials: Array) -> Array:
        flat = potentials.reshape(-1, len(self._transfer)) @ self._transfer
        return np.asarray(flat.reshape(len(potentials), 3, flat.shape[1]))


class BemHead(ShapedHead):
    def __init__(self, spherical: SphereForward, layers: Layers) -> None:
        super().__init__(spherical, layers)
        if self.modality == "meg":
            self._fields = BemFields.at_coils(layers, spherical.sensors, self.sphere)
        else:
            electrodes = np.array([self.info["chs"][pick]["loc"][:3] for pick in self.picks])
            self._fields = BemFields.at_electrodes(layers, electrodes)

    def readings(self, positions: Array) -> Array:
        return self._fields.readings(positions)

    def slopes(self, positions: Array, moments: Array) -> Array:
        return self._fields.slopes(positions, moments)


def _sides(layers: Layers) -> tuple[Array, Array]:
    """The conductivity inside and outside each vertex."""
    sizes = [len(surface.vertices) for surface in layers.surfaces]
    return np.repeat(layers.conductivities, sizes), np.repeat((0.0, *layers.conductivities[:-1]), sizes)


# These give (dipoles, 3, vertices or coils), in an unbounded medium. From dipole to point runs (x, y, z).
@compiled
def _potentials(vertices: Array, positions: Array) -> Array:
    out = np.empty((len(positions), 3, vertices.shape[1]))
    for n in range(len(positions)):
        px, py, pz = positions[n, 0], positions[n, 1], positions[n, 2]
        for v in range(vertices.shape[1]):
            x, y, z = vertices[0, v] - px, vertices[1, v] - py, vertices[2, v] - pz
            square = x * x + y * y + z * z
            falloff = 1 / (square * math.sqrt(square))
            out[n, 0, v], out[n, 1, v], out[n, 2, v] = x * falloff, y * falloff, z * falloff
    return out


@compiled
def _potential_slopes(vertices: Array, positions: Array, moments: Array) -> Array:
    out = np.empty((len(positions), 3, vertices.shape[1]))
    for n in range(len(positions)):
        px, py, pz = positions[n, 0], positions[n, 1], positions[n, 2]
        qx, qy, qz = moments[n, 0], moments[n, 1], moments[n, 2]
        for v in range(vertices.shape[1]):
            x, y, z = vertices[0, v] - px, vertices[1, v] - py, vertices[2, v] - pz
            out[n, 0, v], out[n, 1, v], out[n, 2, v] = _slope(x, y, z, qx, qy, qz)
    return out


@compiled
def _primary(coils: PackedSensors, positions: Array) -> Array:
    points = coils.points
    out = np.zeros((len(positions), 3, points.shape[2]))
    for n in range(len(positions)):
        px, py, pz = positions[n, 0], positions[n, 1], positions[n, 2]
        for k in range(len(points)):
            for s in range(coils.counts[k]):
                x, y, z = points[k, 0, s] - px, points[k, 1, s] - py, points[k, 2, s] - pz
                nx, ny, nz = points[k, 4, s], points[k, 5, s], points[k, 6, s]
                square = x * x + y * y + z * z
                falloff = 1 / (square * math.sqrt(square))
                out[n, 0, s] += (y * nz - z * ny) * falloff
                out[n, 1, s] += (z * nx - x * nz) * falloff
                out[n, 2, s] += (x * ny - y * nx) * falloff
    return out


@compiled
def _primary_slopes(coils: PackedSensors, positions: Array, moments: Array) -> Array:
    points = coils.points
    out = np.zeros((len(positions), 3, points.shape[2]))
    for n in range(len(positions)):
        px, py, pz = positions[n, 0], positions[n, 1], positions[n, 2]
        qx, qy, qz = moments[n, 0], moments[n, 1], moments[n, 2]
        for k in range(len(points)):
            for s in range(coils.counts[k]):
                x, y, z = points[k, 0, s] - px, points[k, 1, s] - py, points[k, 2, s] - pz
                nx, ny, nz = points[k, 4, s], points[k, 5, s], points[k, 6, s]
                dx, dy, dz = _slope(x, y, z, ny * qz - nz * qy, nz * qx - nx * qz, nx * qy - ny * qx)
                out[n, 0, s] += dx
                out[n, 1, s] += dy
                out[n, 2, s] += dz
    return out


@compiled_part
def _slope(x: float, y: float, z: float, qx: float, qy: float, qz: float) -> tuple[float, float, float]:
    """Of q · (x, y, z) / distance³, as the dipole moves."""
    square = x * x + y * y + z * z
    falloff, along = 1 / (square * math.sqrt(square)), 3 * (qx * x + qy * y + qz * z) / square
    return (x * along - qx) * falloff, (y * along - qy) * falloff, (z * along - qz) * falloff
