"""For a person with no MRI: the fsaverage surfaces that MNE ships, scaled to the digitised head."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ..arrays import Array, unit
from ..errors import AnalysisError
from ..forward.sphere import outlines
from ..forward.surface import BEM_CONDUCTIVITIES, Layers, Surface, icosphere

LEVEL = 3  # 642 vertices a surface: finer than a template is true
SKULL_THICKNESS = 0.007
THICKEST_COVER = 0.03  # from the inner skull to the scalp, which leaves out the face and the neck
# How far the fit expects each thing to be off.
POINT_ERROR, FIDUCIAL_ERROR, SCALE_SPREAD, TURN_SPREAD, SHIFT_SPREAD = 0.003, 0.005, 0.1, 0.1, 0.02
INDEPENDENT_POINTS = 40  # neighbours on a scalp share their error, so more of them weigh no more
SMALLEST_SCALE, LARGEST_SCALE = 0.5, 1.5


@dataclass(frozen=True, eq=False)
class Template:
    to_mni305: Array  # from the head frame; fsaverage lies in MNI305
    scales: Array  # of this head against fsaverage, along x, y and z

    @classmethod
    def scaled(cls, scales: Array) -> "Template":
        """fsaverage in its own head frame, stretched along the axes."""
        return cls(mne.read_trans(_shipped("trans"))["trans"] / np.append(scales, 1), scales)

    @property
    def fiducials(self) -> dict[str, Array]:
        to_head = np.linalg.inv(self.to_mni305)
        return {name: apply_trans(to_head, point) for name, point in _usual_fiducials().items()}

    @property
    def basis(self) -> str:
        return f"fsaverage scaled by {', '.join(f'{scale:.2f}' for scale in self.scales)}"

    def layers(self, level: int = LEVEL) -> Layers:
        """MNE ships no outer skull. It is put 7 mm out from the inner one, or half way to the scalp."""
        scalp, skull = _surfaces()
        directions, triangles = icosphere(level)
        inner = skull.radii(directions)
        cover = (scalp.radii(directions) - inner).clip(SKULL_THICKNESS, THICKEST_COVER)
        radii = (inner + cover, inner + np.minimum(cover / 2, SKULL_THICKNESS), inner)
        surfaces = (Surface(skull.centre + directions * r[:, None], triangles, skull.centre) for r in radii)
        to_head = np.linalg.inv(self.to_mni305)
        return Layers(tuple(each.moved(to_head) for each in surfaces), BEM_CONDUCTIVITIES, self.basis)


def fit_template(info: mne.Info) -> Template:
    """Shifts, turns and stretches fsaverage until its scalp meets the head points and the fiducials."""
    if not (found := outlines(info)):
        raise AnalysisError(
            "There are neither head points nor electrode positions to scale a template head to. "
            "Take the sensors from a FIF file with the digitised head, or give the person's own anatomy."
        )
    points, scalp = np.vstack(list(found.values())), _surfaces()[0]
    own, usual, start = fiducials_of(info["dig"]), _usual_fiducials(), Template.scaled(np.ones(3)).to_mni305
    weight = min(1.0, np.sqrt(INDEPENDENT_POINTS / len(points))) / POINT_ERROR
    spreads = np.repeat((SHIFT_SPREAD, TURN_SPREAD, SCALE_SPREAD), 3)

    def affine(unknowns: Array) -> Array:
        shift, turn, stretch = (unknowns * spreads).reshape(3, 3)
        change = np.eye(4)
        change[:3] = (
            np.column_stack([Rotation.from_rotvec(turn).as_matrix(), shift]) / np.exp(stretch)[:, None]
        )
        return np.asarray(change @ start)

    def gaps(to_template: Array) -> Array:
        offsets = apply_trans(to_template, points) - scalp.centre
        return np.asarray(np.linalg.norm(offsets, axis=1) - scalp.radii(unit(offsets)))

    def errors(unknowns: Array) -> Array:
        to_template = affine(unknowns)
        fiducials = [(apply_trans(to_template, own[name]) - usual[name]) / FIDUCIAL_ERROR for name in own]
        return np.concatenate([weight * gaps(to_template), *fiducials, unknowns])

    best = least_squares(errors, np.zeros(9), loss="soft_l1", ftol=1e-4).x
    scales = np.exp(best[6:] * SCALE_SPREAD)
    if not SMALLEST_SCALE < scales.min() <= scales.max() < LARGEST_SCALE:
        raise AnalysisError("The head points have the shape of no head. Check their units and their frame.")
    return Template(affine(best), scales)


def fiducials_of(digitised: list[dict[str, Any]] | None) -> dict[str, Array]:
    names = {FIFF.FIFFV_POINT_LPA: "lpa", FIFF.FIFFV_POINT_NASION: "nasion", FIFF.FIFFV_POINT_RPA: "rpa"}
    cardinal = (point for point in digitised or () if point["kind"] == FIFF.FIFFV_POINT_CARDINAL)
    return {names[point["ident"]]: point["r"].astype(float) for point in cardinal if point["ident"] in names}


def _usual_fiducials() -> dict[str, Array]:
    return fiducials_of(mne.io.read_fiducials(_shipped("fiducials"), verbose="error")[0])


@cache
def _surfaces() -> tuple[Surface, Surface]:
    """The scalp and the inner skull."""
    scalp, skull = (
        mne.read_bem_surfaces(_shipped(name), verbose="error")[0] for name in ("head", "inner_skull-bem")
    )
    centre = skull["rr"].mean(axis=0)
    return Surface(scalp["rr"], scalp["tris"], centre), Surface(skull["rr"], skull["tris"], centre)


def _shipped(name: str) -> str:
    return str(files("mne") / "data" / "fsaverage" / f"fsaverage-{name}.fif")
