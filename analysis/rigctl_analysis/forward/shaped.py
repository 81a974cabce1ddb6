"""What heads that follow the skull have in common, and the simpler of them: local spheres."""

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
