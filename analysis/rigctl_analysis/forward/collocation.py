"""Solves a boundary-element model by linear collocation (de Munck 1992).

It gives MNE's solution, and a test holds it to that. MNE takes several times as long, which every simulated
session and every source model in the template would have to wait for.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..compiling import compiled, compiled_part

Mesh = tuple[Array, NDArray[np.intp]]  # vertices and triangles
_POOR_SKULL = 0.1  # of the brain's conductivity


def solid_angles(meshes: Sequence[Mesh]) -> list[list[Array]]:
    """Of each mesh from each one's vertices. They serve for any conductivities."""
    return [[_solid_angles(seen_from, mesh) for mesh in meshes] for seen_from in meshes]


def solve(angles: list[list[Array]], conductivities: Sequence[float]) -> Array:
    """The matrix from the vertices' potentials in an unbounded medium to those in the head.

    Meshes and the conductivity within each come outermost first.
    """
    inside = np.array(conductivities, dtype=float)
    outside = np.append(0.0, inside[:-1])
    jumps = np.outer(1 / (inside + outside), inside - outside)
    solution = _inverse(
        np.block([[a * j for a, j in zip(*row, strict=True)] for row in zip(angles, jumps, strict=True)])
    )
    if len(angles) == 3 and (ratio := inside[1] / inside[2]) <= _POOR_SKULL:
        # The isolated problem (Hämäläinen and Sarvas 1989): else rounding in the brain swamps the scalp.
        isolated = _inverse(angles[-1][-1])
        brain = slice(-len(isolated), None)
        solution[:, brain] -= 2 * solution[:, brain] @ isolated
        solution[brain, brain] += (1 + ratio) / ratio * isolated
        solution *= ratio
    return solution


def _inverse(angles: Array) -> Array:
    """A potential has no zero of its own, so its mean is fixed."""
    return np.asarray(np.linalg.inv(np.eye(len(angles)) + 1 / len(angles) - angles / (2 * np.pi)))


def _solid_angles(seen_from: Mesh, mesh: Mesh) -> Array:
    """(points, vertices): the solid angle of the mesh from each point, shared out among its vertices."""
    vertices, triangles = (
        np.array(mesh[0], dtype=float, order="C"),
        np.array(mesh[1], dtype=np.int64, order="C"),
    )
    angles = _shares(np.array(seen_from[0], dtype=float, order="C"), vertices, triangles)
    if seen_from is mesh:
        # A vertex sees its own flat triangles edge on. What is missing is half its own, half its neighbours'.
        missing = 2 * np.pi - angles.sum(axis=1)
        angles[np.diag_indices_from(angles)] = missing / 2
        each = missing / (4 * np.bincount(triangles.ravel()))
        for turn in (1, 2):
            np.add.at(angles, (triangles, np.roll(triangles, turn, axis=1)), each[triangles])
    return angles


@compiled
def _shares(points: Array, vertices: Array, triangles: NDArray[np.int64]) -> Array:
    angles = np.zeros((len(points), len(vertices)))
    rays, edges, lengths = (
        np.empty((len(vertices), 4)),
        np.empty((len(triangles), 3, 3)),
        np.empty((len(triangles), 3)),
    )
    for t in range(len(triangles)):
        for k in range(3):  # edge k lies opposite corner k
            for x in range(3):
                edges[t, k, x] = (
                    vertices[triangles[t, (k + 2) % 3], x] - vertices[triangles[t, (k + 1) % 3], x]
                )
            lengths[t, k] = math.sqrt(edges[t, k, 0] ** 2 + edges[t, k, 1] ** 2 + edges[t, k, 2] ** 2)
    for p in range(len(points)):
        for v in range(len(vertices)):
            for x in range(3):
                rays[v, x] = vertices[v, x] - points[p, x]
            rays[v, 3] = math.sqrt(rays[v, 0] ** 2 + rays[v, 1] ** 2 + rays[v, 2] ** 2)
        for t in range(len(triangles)):
            i, j, k = triangles[t, 0], triangles[t, 1], triangles[t, 2]
            a, b, c, ra, rb, rc = (
                _row(rays, i),
                _row(rays, j),
                _row(rays, k),
                rays[i, 3],
                rays[j, 3],
                rays[k, 3],
            )
            if ra * rb * rc == 0:
                continue
            ea = edges[t, 0, 0], edges[t, 0, 1], edges[t, 0, 2]
            eb = edges[t, 1, 0], edges[t, 1, 1], edges[t, 1, 2]
            ec = edges[t, 2, 0], edges[t, 2, 1], edges[t, 2, 2]
            normal = _cross(ea, eb)
            volume, area_squared = _dot(a, normal), _dot(normal, normal)
            whole = 2 * math.atan2(volume, ra * rb * rc + _dot(a, b) * rc + _dot(b, c) * ra + _dot(c, a) * rb)
            # The integral of 1 / distance along each edge, over its length.
            ga, gb, gc = (
                _along(rb + rc, lengths[t, 0]),
                _along(rc + ra, lengths[t, 1]),
                _along(ra + rb, lengths[t, 2]),
            )
            loop = (
                ga * ea[0] + gb * eb[0] + gc * ec[0],
                ga * ea[1] + gb * eb[1] + gc * ec[1],
                ga * ea[2] + gb * eb[2] + gc * ec[2],
            )
            angles[p, i] += (_dot(_cross(b, c), normal) * whole + volume * _dot(ea, loop)) / area_squared
            angles[p, j] += (_dot(_cross(c, a), normal) * whole + volume * _dot(eb, loop)) / area_squared
            angles[p, k] += (_dot(_cross(a, b), normal) * whole + volume * _dot(ec, loop)) / area_squared
    return angles


Vector = tuple[float, float, float]


@compiled_part
def _along(distances: float, length: float) -> float:
    return math.log((distances + length) / (distances - length)) / length


@compiled_part
def _row(rows: Array, index: int) -> Vector:
    return rows[index, 0], rows[index, 1], rows[index, 2]


@compiled_part
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled_part
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
