"""A head's boundaries, and MNE's solution for the potential on them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF

from ..arrays import Array
from ..errors import AnalysisError
from .surface import Surface, transformed

BRAIN, SKULL = 0.33, 0.006  # S/m; the scalp conducts like the brain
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
        centre = transformed(to_head, ordered[-1]["rr"].mean(axis=0))
        placed = tuple(Surface(transformed(to_head, each["rr"]), each["tris"], centre) for each in ordered)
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
        """Its MRI frame is the head frame. Solving takes from seconds to a minute."""
        ids = _IDS[-len(self.surfaces) :]
        with mne.use_log_level("error"):
            surfaces = list(map(_as_mne, self.surfaces, self.conductivities, ids))
            if self.solved:  # turning and shifting a head leaves its solution as it is
                return mne.bem.ConductorModel(self.solved, surfs=surfaces)
            return mne.make_bem_solution(surfaces)


def _as_mne(surface: Surface, conductivity: float, key: int) -> dict[str, Any]:
    described = {
        "id": key,
        "sigma": conductivity,
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "rr": np.array(surface.vertices, dtype=float),
        "tris": np.array(surface.triangles),
    }
    return dict(mne.surface.complete_surface_info(described))
