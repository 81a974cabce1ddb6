"""Heads that follow the skull: a boundary-element model, and local spheres."""

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .model import SphereForward
from .sphere import sphere_through
from .surface import Layers, Surface

_SKULL_MARGIN = 0.005  # from the inner skull, nearer to which a mesh's fields are wrong
FARTHEST_CENTRE = 0.05  # of the brain from that of the head's sphere
_POSITIONS_AT_ONCE = 32  # positions at a time, so that their arrays stay in the CPU's cache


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
        return self.layers.inner_skull.confine(positions, _SKULL_MARGIN)

    def conductor(self) -> mne.bem.ConductorModel:
        return self.layers.conductor


def coil_points(spherical: SphereForward) -> tuple[Array, Array]:
    """Where the coils are sampled, and their weighted normals there: each (3, points a coil, coils)."""
    packed = spherical.sensors.points.swapaxes(0, 1)
    # A coil with fewer points is filled up with ones of no weight, which must not lie in the brain.
    places = np.where(packed[3] > 0, packed[:3], packed[:3, :1])
    return places + np.reshape(spherical.sphere.origin, (3, 1, 1)), np.ascontiguousarray(packed[4:])


def batches(count: int) -> list[slice]:
    return [slice(first, first + _POSITIONS_AT_ONCE) for first in range(0, max(count, 1), _POSITIONS_AT_ONCE)]


FARTHEST_ELECTRODES = 0.02  # their median distance from the scalp


class BemHead(ShapedHead):
    """Lead fields from a boundary-element solution.

    A reading is linear in the potentials that the dipole would make at the vertices in an unbounded medium.
    That map is worked out once, so a field then costs one product.
    """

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
    """The slope of moment · falloff, as the dipole moves."""
    squares = _dot(offsets, offsets)
    return np.asarray(
        (offsets * (3 * _dot(moments, offsets) / squares) - moments) / (squares * np.sqrt(squares))
    )


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("nx...,nx...->n...", a, b)[:, None])


def _cross(a: Array, b: Array) -> Array:
    return np.stack([a[:, i] * b[:, j] - a[:, j] * b[:, i] for i, j in ((1, 2), (2, 0), (0, 1))], axis=1)


NUDGE = 1e-5  # m, for slopes by central differences


class LocalSpheres(ShapedHead):
    """For MEG: each coil sees the sphere that fits the inner skull beneath it (Papadelis et al.).

    MNE has no such head, so its own methods get the one-layer BEM that these spheres approximate.
    """

    def __init__(self, spherical: SphereForward, layers: Layers) -> None:
        if spherical.modality != "meg":
            raise AnalysisError("Local spheres are a model for MEG. For EEG, choose a sphere or a BEM.")
        super().__init__(spherical, layers)
        places, self._normals = coil_points(spherical)
        self.origins = np.array([_origin_under(coil, layers.inner_skull) for coil in places.mean(axis=1).T])
        self._places = places - self.origins.T[:, None]

    def readings(self, positions: Array) -> Array:
        return np.concatenate([self._sarvas(positions[batch]) for batch in batches(len(positions))])

    def slopes(self, positions: Array, moments: Array) -> Array:
        changes = [
            self.readings(positions + step) - self.readings(positions - step) for step in NUDGE * np.eye(3)
        ]
        return np.asarray(np.einsum("nq,xnqs->nxs", moments, changes) / (2 * NUDGE))

    def _sarvas(self, positions: Array) -> Array:
        points, normals = self._places, self._normals
        dipoles = positions[:, :, None] - self.origins.T
        r, point_normal = np.linalg.norm(points, axis=0), (points * normals).sum(axis=0)
        dipole_point, dipole_normal = (np.einsum("nxs,xks->nks", dipoles, v) for v in (points, normals))
        a = np.sqrt(r**2 - 2 * dipole_point + (dipoles**2).sum(axis=1)[:, None])
        d = r**2 - dipole_point
        f, shared = a * (r * a + d), a + 2 * r + d / a
        rise = (a**2 / r + a + shared) * point_normal - shared * dipole_normal  # of f, along the normal
        arms = np.einsum("nks,xks->nxs", 1 / f, normals) - np.einsum("nks,xks->nxs", rise / f**2, points)
        return np.cross(dipoles, arms, axis=1)


def _origin_under(coil: Array, skull: Surface) -> Array:
    """A patch of skull counts as much as its currents do at the coil: by area, over distance squared."""
    points = skull.vertices
    weights = np.sqrt(np.linalg.norm(skull.vertex_areas, axis=1)) / np.linalg.norm(points - coil, axis=1)
    return sphere_through(points, weights)[0]
