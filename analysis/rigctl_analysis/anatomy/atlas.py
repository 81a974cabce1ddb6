"""The probabilities of cytoarchitectonic areas, from maps in MNI152 space that the user brings."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import nibabel
import numpy as np
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from ..arrays import Array
from ..errors import AnalysisError


class Atlas:
    """A 4-D NIfTI file with a list of its volumes' names, or a folder with a file for each map.

    An area is the sum of its maps: both hemispheres, and for "4" the parts 4a and 4p.
    """

    def __init__(self, path: Path, labels: Path | None, areas: Sequence[str]) -> None:
        names, maps = _folder(path) if path.is_dir() else _volumes(path, labels)
        chosen = {area: [i for i, name in enumerate(names) if _is_of(name, area)] for area in areas}
        if missing := [area for area, found in chosen.items() if not found]:
            raise AnalysisError(
                f"{path.name} has no map of area {missing[0]}. "
                f"Name areas as its labels do, as in {', '.join(names[:3])}."
            )
        self.labels = {area: [names[index] for index in found] for area, found in chosen.items()}
        self._maps = {}
        for index in sorted(set().union(*chosen.values())):  # a compressed file is slow to read backwards
            image, volume = maps[index]
            self._maps[names[index]] = np.linalg.inv(image.affine), np.nan_to_num(image.dataobj[..., *volume])
        largest = max(float(values.max()) for _, values in self._maps.values())
        if largest > 100.5:
            raise AnalysisError(
                f"{path.name} holds values up to {largest:g}. Give maps of 0 to 1, or 0 to 100."
            )
        self._certain = 100.0 if largest > 1.005 else 1.0

    def probabilities(self, mni: Array) -> dict[str, Array]:
        """From 0 to 1 at each of (positions, 3), interpolated between voxels."""
        each = {
            name: map_coordinates(values, apply_trans(to_voxels, mni * 1e3).T, float, order=1)
            for name, (to_voxels, values) in self._maps.items()
        }
        return {
            area: np.minimum(np.sum([each[name] for name in names], axis=0) / self._certain, 1.0)
            for area, names in self.labels.items()
        }


Maps = tuple[list[str], list[tuple[nibabel.Nifti1Image, tuple[int, ...]]]]


def _folder(path: Path) -> Maps:
    files = sorted([*path.glob("*.nii"), *path.glob("*.nii.gz")])
    images = [nibabel.Nifti1Image.from_filename(file) for file in files]
    if not images or any(image.ndim != 3 for image in images):
        raise AnalysisError(f"{path} is no folder of 3-D NIfTI maps. Give such a folder, or one 4-D file.")
    return [file.name.partition(".nii")[0] for file in files], [(image, ()) for image in images]


def _volumes(path: Path, labels: Path | None) -> Maps:
    image = nibabel.Nifti1Image.from_filename(path, keep_file_open=True)
    if image.ndim != 4:
        raise AnalysisError(f"{path.name} is no probability atlas. Give a 4-D file, or a folder of 3-D maps.")
    names = _read_labels(labels) if labels else []
    if len(names) != image.shape[3]:
        raise AnalysisError(
            f"{path.name} has {image.shape[3]} maps, and there are {len(names)} labels. "
            "Give a file that names each map, in order."
        )
    return names, [(image, (index,)) for index in range(len(names))]


def _read_labels(path: Path) -> list[str]:
    """FSL's XML, a table with the column "name", or a name on each line."""
    if path.suffix == ".xml":
        return [label.text or "" for label in ElementTree.parse(path).iter("label")]
    lines = [line for line in path.read_text(encoding="utf-8-sig").splitlines() if line.strip()]
    table = csv.DictReader(lines, delimiter="\t" if path.suffix == ".tsv" else ",")
    return [row["name"] for row in table] if "name" in (table.fieldnames or ()) else lines


def _is_of(label: str, area: str) -> bool:
    parts = "[a-z]?" if area.isdigit() else ""
    word = rf"(?<![a-z0-9.])(BA|area)?{re.escape(area)}{parts}(?![a-z0-9]|\.\d)"
    return bool(re.search(word, label, re.IGNORECASE))
