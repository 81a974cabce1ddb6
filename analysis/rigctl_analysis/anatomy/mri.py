"""A FreeSurfer subject's T1 image. "MRI" is its surface RAS frame, as in MNE."""

from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy.ndimage import map_coordinates

from ..arrays import Array
from ..forward.surface import transformed

TO_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1.0])
AXIS = np.linspace(-0.12, 0.12, 241)  # the pixels of a slice, along each of its axes


class Mri:
    extent = (float(AXIS[0]), float(AXIS[-1]))

    def __init__(self, path: Path) -> None:
        self._image = nibabel.MGHImage.from_filename(path)
        header: Any = self._image.header  # nibabel leaves it untyped
        self._to_voxels = np.linalg.inv(header.get_vox2ras_tkr()) @ TO_MILLIMETRES
        self.to_scanner: Array = np.linalg.inv(TO_MILLIMETRES) @ self._image.affine @ self._to_voxels

    def slice(self, position: Array, axes: tuple[int, int]) -> Array:
        """The plane through `position` along two axes, as (up, across), however the voxels are stored."""
        points = np.tile(position, (len(AXIS), len(AXIS), 1))
        points[..., axes[0]], points[..., axes[1]] = np.meshgrid(AXIS, AXIS)
        voxels = np.moveaxis(transformed(self._to_voxels, points), -1, 0)
        return np.asarray(map_coordinates(self._voxels, voxels, np.float32, order=1))

    @cached_property
    def _voxels(self) -> Array:
        return np.asarray(self._image.dataobj, dtype=np.float32)
