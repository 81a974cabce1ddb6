"""The array type and the few helpers that every part shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Window = tuple[float, float]  # from and to, in seconds

# On Windows, numpy remembers one answer for float and for long double, whichever was asked for first. After
# nibabel has asked for the latter, MNE cannot make a sphere for EEG.
if type(np.finfo(float).eps) is not np.float64:
    getattr(np.finfo, "_finfo_cache", {}).clear()
    np.finfo(float)


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300))


def spread_directions(count: int) -> Array:
    """Unit vectors that cover the sphere evenly, on a golden-angle spiral."""
    z = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z])
