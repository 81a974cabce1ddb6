"""A cell for each channel, where its sensor is as seen from above."""

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl_analysis.arrays import Array

from .geometry import top_view

_SAME_PLACE = 0.015
_FILL = 0.92


def cells(info: mne.Info, picks: NDArray[np.intp]) -> Array:
    """Rows of (x, y, width, height), from each cell's centre. Channels with no position get a grid."""
    places = top_view(info, picks)
    if places is None:
        return _grid(len(picks), int(np.ceil(np.sqrt(len(picks)))), top=1, height=2)
    placed, result = ~np.isnan(places[:, 0]), np.empty((len(picks), 4))
    result[placed] = _around(places[placed], np.array(info.get_channel_types(picks))[placed] == "mag")
    if rest := int((~placed).sum()):
        result[~placed] = _grid(rest, 12, top=-1.15, height=0.15 * np.ceil(rest / 12))
    return result


def _around(places: Array, is_magnetometer: NDArray[np.bool_]) -> Array:
    """Sensors of one place share it: gradiometers one above the other, the magnetometer beside them."""
    apart = np.abs(places[:, None] - places).max(axis=2)
    site = (apart < _SAME_PLACE).argmax(axis=1)
    nearest = np.where(apart < _SAME_PLACE, np.inf, apart).min(axis=1)
    size = _FILL * min(float(np.quantile(nearest, 0.25, method="lower")), 0.5)
    result = np.empty((len(places), 4))
    for first in np.unique(site):
        stacks = [np.flatnonzero((site == first) & (is_magnetometer == side)) for side in (False, True)]
        stacks = [stack for stack in stacks if len(stack)]
        width, height = size / len(stacks), size / max(map(len, stacks))
        for across, stack in enumerate(stacks):
            for down, channel in enumerate(stack):
                offset = (across - (len(stacks) - 1) / 2) * width, ((len(stack) - 1) / 2 - down) * height
                result[channel] = (*(places[first] + offset), width, height)
    return result


def _grid(count: int, columns: int, *, top: float, height: float) -> Array:
    down, across = np.divmod(np.arange(count), columns)
    step = np.array([2 / columns, height / (down[-1] + 1)])
    centres = np.column_stack([-1 + (across + 0.5) * step[0], top - (down + 0.5) * step[1]])
    return np.column_stack([centres, np.tile(_FILL * step, (count, 1))])
