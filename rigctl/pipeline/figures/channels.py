"""The types of channel as they are shown, for the report and the window alike."""

from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import VOLTAGE_TYPES


class DisplayUnit(NamedTuple):
    name: str
    scale: float  # from SI


MOMENT = DisplayUnit("nAm", 1e9)
UNITS = {  # in the order in which they are shown
    "grad": DisplayUnit("fT/cm", 1e13),
    "mag": DisplayUnit("fT", 1e15),
    "eeg": DisplayUnit("µV", 1e6),
}
TYPE_NAMES = {"grad": "Gradiometers", "mag": "Magnetometers", "eeg": "EEG", "other": "Channels"}


def unit_of(kind: str) -> DisplayUnit:
    return UNITS.get("eeg" if kind in VOLTAGE_TYPES else kind, DisplayUnit("as recorded", 1.0))


def good_channels(info: mne.Info, bad: Sequence[str] = ()) -> dict[str, NDArray[np.intp]]:
    """By type. Where none is MEG or EEG, all but the triggers count as "other"."""
    types, good = np.array(info.get_channel_types()), ~np.isin(info["ch_names"], bad)
    groups = {kind: picks for kind in UNITS if len(picks := np.flatnonzero((types == kind) & good))}
    return groups or {"other": np.flatnonzero((types != "stim") | (types == "stim").all())}


def field_power(values: Array) -> Array:
    """The standard deviation over the channels, as in the measures. It does not depend on a reference."""
    return np.asarray(values.std(axis=0) if len(values) > 1 else np.abs(values).sum(axis=0))
