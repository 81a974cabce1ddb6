"""One person's anatomy, from whichever files there are. The template stands in for the rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.surface import BEM_CONDUCTIVITIES, Layers, Surface
from .frames import Frames, standard_frames
from .template import Template, fit_template

TO_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1.0])
SLICE_AXIS = np.linspace(-0.12, 0.12, 241)  # the pixels of a slice, along each of its axes


class Mri:
    """A FreeSurfer subject's T1 image. "MRI" is its surface RAS frame, as in MNE."""

    def __init__(self, path: Path) -> None:
        self._image = nibabel.MGHImage.from_filename(path)
        header: Any = self._image.header  # nibabel leaves it untyped
        self._to_voxels = np.linalg.inv(header.get_vox2ras_tkr()) @ TO_MILLIMETRES
        self.to_scanner: Array = np.linalg.inv(TO_MILLIMETRES) @ self._image.affine @ self._to_voxels

    def slice(self, position: Array, axes: tuple[int, int]) -> Array:
        """The plane through `position` along two axes, as (up, across), however the voxels are stored."""
        points = np.tile(position, (len(SLICE_AXIS), len(SLICE_AXIS), 1))
        points[..., axes[0]], points[..., axes[1]] = np.meshgrid(SLICE_AXIS, SLICE_AXIS)
        voxels = np.moveaxis(apply_trans(self._to_voxels, points), -1, 0)
        return np.asarray(map_coordinates(self._voxels, voxels, np.float32, order=1))

    @cached_property
    def _voxels(self) -> Array:
        return np.asarray(self._image.dataobj, dtype=np.float32)


class Anatomy:
    """`bem` holds MNE's surfaces or their solution. It and the FreeSurfer `subject` folder need `trans`."""

    def __init__(
        self, info: mne.Info, bem: Path | None = None, trans: Path | None = None, subject: Path | None = None
    ) -> None:
        if bool(bem or subject) != bool(trans):
            raise AnalysisError(
                "A BEM or a FreeSurfer subject and its coregistration go together. Give both."
            )
        self._info, self._bem, self._subject = info, bem, subject and subject.absolute()
        self._to_mri = read_trans(trans) if trans else np.eye(4)
        self.is_own = trans is not None

    @cached_property
    def template(self) -> Template:
        return fit_template(self._info)

    @cached_property
    def layers(self) -> Layers:
        to_head = np.linalg.inv(self._to_mri)
        if self._bem:
            with reading(self._bem, "a BEM"):
                return Layers.of_mne(
                    mne.read_bem_surfaces(self._bem), to_head, self._bem.name, _solved(self._bem)
                )
        if subject := self._subject:
            has_scalp = (subject / "bem" / "outer_skin.surf").exists()
            with reading(subject / "bem", "the surfaces that mne watershed_bem makes"):
                conductivities = BEM_CONDUCTIVITIES if has_scalp else BEM_CONDUCTIVITIES[-1:]
                surfaces = mne.make_bem_model(subject.name, 4, conductivities, subject.parent)
            return Layers.of_mne(surfaces, to_head, f"the surfaces of {subject.name}")
        return self.template.layers()

    @cached_property
    def scalp(self) -> Surface:
        has_surfaces = self._bem or (self._subject and (self._subject / "bem" / "outer_skin.surf").exists())
        is_whole = has_surfaces and len(self.layers.surfaces) == 3
        return (self.layers if is_whole else self.template.layers()).surfaces[0]

    @cached_property
    def mri(self) -> Mri | None:
        if not self._subject:
            return None
        with reading(path := self._subject / "mri" / "T1.mgz", "an MRI"):
            return Mri(path)

    @cached_property
    def frames(self) -> Frames:
        own = {"mri": self._to_mri} if self.is_own else {}
        if not (self._subject and self.mri):
            return Frames(own | standard_frames(self.template.to_mni305), self.template.basis)
        with reading(self._subject / "mri" / "transforms" / "talairach.xfm", "FreeSurfer's transform"):
            to_mni305 = mne.read_talxfm(self._subject.name, self._subject.parent)["trans"] @ self._to_mri
        own["scanner"] = self.mri.to_scanner @ self._to_mri
        return Frames(own | standard_frames(to_mni305), f"the talairach.xfm of {self._subject.name}")


def read_trans(path: Path) -> Array:
    """From the head frame to the MRI's, whichever way the file has it."""
    with reading(path, "a coregistration"):
        stored = mne.read_trans(path)
    if {stored["from"], stored["to"]} != {FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI}:
        raise AnalysisError(f"{path} does not join the head to an MRI. Give the -trans.fif of mne coreg.")
    return np.asarray(
        stored["trans"] if stored["to"] == FIFF.FIFFV_COORD_MRI else np.linalg.inv(stored["trans"])
    )


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    try:
        with mne.use_log_level("error"):
            yield
    except AnalysisError:
        raise
    except Exception as error:  # neither MNE nor nibabel has one error for a file that does not suit
        raise AnalysisError(f"{path} cannot be read as {what}: {str(error).rstrip('.')}.") from error


def _solved(path: Path) -> mne.bem.ConductorModel | None:
    try:
        solved = mne.read_bem_solution(path)
    except RuntimeError:  # the file has surfaces only
        return None
    return solved if solved["solver"] == "mne" else None
