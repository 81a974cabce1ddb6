"""Closed triangle meshes around the brain."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree

from ..arrays import Array, unit

Indices = NDArray[np.intp]
CANDIDATES = 24  # triangles that are tried for each ray


@dataclass(frozen=True, eq=False)
class Surface:
    """Its triangles run anticlockwise, seen from outside. All of it can be seen from `centre`."""

    vertices: Array
    triangles: Indices
    centre: Array

    def moved(self, affine: Array) -> "Surface":
        return Surface(transformed(affine, self.vertices), self.triangles, transformed(affine, self.centre))

    def radii(self, directions: Array) -> Array:
        """How far from the centre each of these unit vectors meets the surface."""
        tree, inverses = self._rays
        near = tree.query(directions, min(CANDIDATES, len(self.triangles)))[1]
        blends = np.einsum("nx,nkxc->nkc", directions, inverses[near])
        # A ray passes through the triangle whose corners all add to it.
        hit = unit(blends).min(axis=-1).argmax(axis=1)
        return np.asarray(1 / blends[np.arange(len(hit)), hit].sum(axis=1))

    def confine(self, positions: Array, margin: float) -> Array:
        """Draws positions towards the centre until they are `margin` inside."""
        offsets = positions.reshape(-1, 3) - self.centre + 1e-15  # the centre itself has no direction
        excess = np.linalg.norm(offsets, axis=1) - (self.radii(unit(offsets)) - margin)
        return np.asarray(positions - (unit(offsets) * excess.clip(0)[:, None]).reshape(positions.shape))

    def interpolation(self, points: Array) -> Array:
        """(points, vertices): takes values at the vertices to the surface's nearest spot to each point."""
        corners = self.vertices[self.triangles]
        near = KDTree(corners.mean(axis=1)).query(points, min(CANDIDATES, len(corners)))[1]
        weights = np.zeros((len(points), len(self.vertices)))
        for row, point, triangles in zip(weights, points, near, strict=True):
            index, blend = _nearest_blend(corners[triangles] - point)
            row[self.triangles[triangles[index]]] = blend
        return weights

    @cached_property
    def vertex_areas(self) -> Array:
        """Each vertex's third of the triangles around it, as an outward vector."""
        a, b, c = self.vertices[self.triangles].swapaxes(0, 1)
        areas = np.zeros_like(self.vertices)
        np.add.at(areas, self.triangles, np.cross(b - a, c - a)[:, None] / 6)
        return areas

    @cached_property
    def _rays(self) -> tuple[KDTree, Array]:
        corners = self.vertices[self.triangles] - self.centre
        return KDTree(unit(corners.mean(axis=1))), np.linalg.inv(corners)


def transformed(affine: Array, points: Array) -> Array:
    return np.asarray(points @ affine[:3, :3].T + affine[:3, 3])


def icosphere(level: int) -> tuple[Array, Indices]:
    """Unit vectors and their 20 × 4^level triangles."""
    golden = (1 + np.sqrt(5)) / 2
    corners = [np.roll((0, a, b * golden), turn) for a, b, turn in product((-1, 1), (-1, 1), range(3))]
    points = unit(np.array(corners))
    for _ in range(level):
        edges = ConvexHull(points).simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        points = np.vstack([points, unit(points[np.unique(np.sort(edges), axis=0)].sum(axis=1))])
    triangles = ConvexHull(points).simplices.astype(np.intp)
    clockwise = np.linalg.det(points[triangles]) < 0
    triangles[clockwise] = triangles[clockwise, ::-1]
    return points, triangles


def _nearest_blend(corners: Array) -> tuple[int, Array]:
    """Which of (triangles, 3, 3) comes nearest to the origin, and the weights of its corners there."""
    following = np.roll(corners, -1, axis=1)
    edges = following - corners
    along = (-np.vecdot(corners, edges) / np.vecdot(edges, edges)).clip(0, 1)[..., None]
    on_edges = (1 - along) * np.eye(3) + along * np.roll(np.eye(3), -1, axis=0)
    normals = np.cross(edges[:, 0], edges[:, 1])[:, None]
    areas = np.vecdot(np.roll(np.cross(corners, following), -1, axis=1), normals).clip(0)
    blends = np.concatenate([on_edges, (areas / areas.sum(axis=1, keepdims=True))[:, None]], axis=1)
    index, place = divmod(int(np.linalg.norm(blends @ corners, axis=-1).argmin()), 4)
    return index, blends[index, place]
