"""Which channels take part, and which field patterns have been taken out of them."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from ..arrays import Array

FIFF_KINDS = {"meg": FIFF.FIFFV_MEG_CH, "eeg": FIFF.FIFFV_EEG_CH}


def modality_channels(info: mne.Info, modality: str) -> list[int]:
    """The channels of a modality that are not marked bad. MEG references are not among them."""
    return [
        index
        for index, channel in enumerate(info["chs"])
        if channel["kind"] == FIFF_KINDS[modality] and channel["ch_name"] not in info["bads"]
    ]


def has_position(info: mne.Info, index: int) -> bool:
    """Files mark an unknown position with zeros or with NaN, and a coil needs its axes as well."""
    channel = info["chs"][index]
    vectors = channel["loc"].reshape(4, 3)[: 1 if channel["kind"] == FIFF_KINDS["eeg"] else 4]
    return bool(np.isfinite(vectors).all() and vectors[0].any() and vectors[-1].any())


def typical_noise(info: mne.Info, picks: Sequence[int]) -> Array:
    """MNE's ad hoc values for MEG, which weigh gradiometers against magnetometers."""
    return np.array([5e-13 if info["chs"][pick]["unit"] == FIFF.FIFF_UNIT_T_M else 2e-14 for pick in picks])


def removed_patterns(info: mne.Info, picks: Sequence[int], *, reference: bool = True) -> Array:
    """Orthonormal columns that span the projectors, applied yet or not, and for EEG the `reference`."""
    names = [info["ch_names"][index] for index in picks]
    patterns = [[float(reference and info["chs"][index]["kind"] == FIFF_KINDS["eeg"]) for index in picks]]
    for projector in info["projs"]:
        for row in projector["data"]["data"]:
            weights = dict(zip(projector["data"]["col_names"], row, strict=True))
            patterns.append([weights.get(name, 0.0) for name in names])
    columns = np.array(patterns, dtype=float).T
    columns = columns[:, columns.any(axis=0)]
    basis, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
    # A pattern that is listed twice, as the average reference often is, costs one dimension.
    return np.asarray(basis[:, sizes > 0.01])
