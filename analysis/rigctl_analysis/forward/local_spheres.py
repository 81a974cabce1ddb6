"""For MEG: each coil sees the sphere that fits the inner skull beneath it (Papadelis et al.)."""

import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .layers import Layers
from .model import SphereForward
from .shaped import ShapedHead, batches, coil_points
from .surface import Surface

NUDGE = 1e-5  # m, for slopes by central differences


class LocalSpheres(ShapedHead):
    """MNE has no such head, so its own methods get the one-layer BEM that these spheres approximate."""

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
    design = np.column_stack([2 * points, np.ones(len(points))])
    return np.asarray(np.linalg.lstsq(design * weights[:, None], (points**2).sum(axis=1) * weights)[0][:3])
