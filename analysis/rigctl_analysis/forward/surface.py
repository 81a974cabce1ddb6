"""A head's boundaries as closed triangle meshes, and the solution for the potential on them."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree

from ..arrays import Array, unit
from ..errors import AnalysisError
from .collocation import solid_angles, solve

Indices = NDArray[np.intp]
CANDIDATES = 24  # triangles that are tried for each ray


@dataclass(frozen=True, eq=False)
class Surface:
    """Its triangles run anticlockwise, seen from outside. All of it can be seen from `centre`."""

    vertices: Array
    triangles: Indices
    centre: Array

    def moved(self, affine: Array) -> "Surface":
        return Surface(apply_trans(affine, self.vertices), self.triangles, apply_trans(affine, self.centre))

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


BEM_CONDUCTIVITIES = (0.33, 0.006, 0.33)  # S/m, of scalp, skull and brain
_IDS = (FIFF.FIFFV_BEM_SURF_ID_HEAD, FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_BRAIN)


@dataclass(frozen=True, eq=False)
class Layers:
    """Scalp, outer and inner skull, or the inner skull alone, with the conductivity inside each."""

    surfaces: tuple[Surface, ...]
    conductivities: tuple[float, ...]
    basis: str  # in a few words, where they came from
    solved: mne.bem.ConductorModel | None = field(default=None, repr=False)  # in any frame

    @classmethod
    def of_mne(
        cls, surfaces: list[dict[str, Any]], to_head: Array, basis: str, solved: mne.bem.ConductorModel = None
    ) -> Self:
        by_id = {surface["id"]: surface for surface in surfaces}
        if len(surfaces) not in (1, 3) or set(by_id) != set(_IDS[-len(surfaces) :]):
            raise AnalysisError(
                f"{basis} is no BEM: that holds the inner skull, alone or with outer skull and scalp. "
                "Give a file from mne.make_bem_model or mne.make_bem_solution."
            )
        ordered = [by_id[key] for key in _IDS[-len(surfaces) :]]
        centre = apply_trans(to_head, ordered[-1]["rr"].mean(axis=0))
        placed = tuple(Surface(apply_trans(to_head, each["rr"]), each["tris"], centre) for each in ordered)
        return cls(placed, tuple(float(each["sigma"]) for each in ordered), basis, solved)

    @property
    def inner_skull(self) -> Surface:
        return self.surfaces[-1]

    @cached_property
    def for_meg(self) -> Self:
        """The inner skull alone, as the skull hardly bends a magnetic field; but all, if they are solved."""
        if self.solved:
            return self
        return replace(self, surfaces=self.surfaces[-1:], conductivities=self.conductivities[-1:])

    def with_skull(self, conductivity: float) -> Self:
        self.require_scalp()
        scalp, _, brain = self.conductivities
        return replace(self, conductivities=(scalp, conductivity, brain), solved=None)

    def require_scalp(self) -> None:
        if len(self.surfaces) < 3:
            raise AnalysisError(f"EEG needs three layers, and {self.basis} has one. Give a three-layer BEM.")

    @cached_property
    def conductor(self) -> mne.bem.ConductorModel:
        """Its MRI frame is the head frame. Solving takes from a second to a minute."""
        ids = _IDS[-len(self.surfaces) :]
        with mne.use_log_level("error"):
            surfaces = list(map(_as_mne, self.surfaces, self.conductivities, ids))
            if self.solved:  # turning and shifting a head leaves its solution as it is
                return mne.bem.ConductorModel(self.solved, surfs=surfaces)
        inside = np.array(self.conductivities)
        outside = np.append(0.0, inside[:-1])
        return mne.bem.ConductorModel(
            is_sphere=False,
            surfs=surfaces,
            solution=(solution := solve(_angles_of(self.surfaces), self.conductivities)),
            nsol=len(solution),
            sigma=inside,
            source_mult=2 / (inside + outside),
            field_mult=inside - outside,
            gamma=np.outer(1 / (inside + outside), inside - outside),
            bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
            solver="mne",
        )


@lru_cache(maxsize=1)  # a skull is calibrated by trying many conductivities in one head
def _angles_of(surfaces: tuple[Surface, ...]) -> list[list[Array]]:
    return solid_angles([(surface.vertices, surface.triangles) for surface in surfaces])


def _as_mne(surface: Surface, conductivity: float, key: int) -> dict[str, Any]:
    described = {
        "id": key,
        "sigma": conductivity,
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "rr": np.array(surface.vertices, dtype=float),
        "tris": np.array(surface.triangles),
    }
    return dict(mne.surface.complete_surface_info(described))
