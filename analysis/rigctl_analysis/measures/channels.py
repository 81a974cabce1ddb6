"""Choices among the channels of an average."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Window
from ..errors import AnalysisError
from ..inverse.windows import highest_peak, samples_in

_CHANNEL_TYPES = ("mag", "grad", "eeg")  # in the order of how plainly they show a dipole's two poles
NOISY = 2.0  # times the median noise
LEAST_SNR = 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class VirtualChannel:
    kind: str
    latency: float
    positive: list[int]
    negative: list[int]

    def __call__(self, data: Array) -> Array:
        return np.asarray(data[self.positive].mean(axis=0) - data[self.negative].mean(axis=0))


def virtual_channel(
    evoked: mne.Evoked, window: Window, count: int, kind: str | None = None
) -> VirtualChannel:
    """The `count` channels at one pole of the field's peak, less those at the other (Papadelis et al.)."""
    kind = kind or next((kind for kind in _CHANNEL_TYPES if len(_good(evoked, kind))), "MEG or EEG")
    if len(picks := _good(evoked, kind)) < 2 * count:
        raise AnalysisError(f"There are {len(picks)} good {kind} channels, too few for {count} at each pole.")
    data = evoked.data[picks]
    peak = highest_peak(data.std(axis=0), samples_in(evoked.times, window))
    order = picks[data[:, peak].argsort()].tolist()
    return VirtualChannel(
        kind=kind, latency=float(evoked.times[peak]), positive=order[::-1][:count], negative=order[:count]
    )


def global_field_power(evoked: mne.Evoked, modality: str | None = None) -> tuple[str, Array]:
    """The standard deviation over the good channels of one type (Aalto thesis, 3.6), and that type."""
    good = ~np.isin(evoked.ch_names, evoked.info["bads"])
    if (found := field_power_channels(evoked.get_channel_types(), good, modality)) is None:
        raise AnalysisError("The field power needs two good channels of a type. Check the channel types.")
    return found[0], evoked.data[found[1]].std(axis=0)


def field_power_channels(
    types: Sequence[str], good: NDArray[np.bool_], modality: str | None
) -> tuple[str, NDArray[np.intp]] | None:
    for kind in ("eeg",) if modality == "eeg" else ("grad", "mag", "eeg"):
        if len(picks := np.flatnonzero((np.array(types) == kind) & good)) > 1:
            return kind, picks
    return None


def field_power_weights(field: Array, samples: slice) -> Array:
    """By how much a small change in each channel of `field` changes its mean power over these samples."""
    centred = field[:, samples] - field[:, samples].mean(axis=0)
    return np.asarray((centred / (centred.std(axis=0) + 1e-300)).mean(axis=1) / len(field))


def noisy_channels(evoked: mne.Evoked, window: Window) -> list[str]:
    """Those with over twice the median noise, and under twice that in `window` (Buchner et al. 1995)."""
    before, within = evoked.times < 0, samples_in(evoked.times, window)
    if before.sum() < 2:
        raise AnalysisError("The average has no baseline to show the noise. Start the epoch earlier.")
    names = []
    for kind in _CHANNEL_TYPES:
        if len(picks := _good(evoked, kind)):
            data = evoked.data[picks] - evoked.data[picks][:, before].mean(axis=1, keepdims=True)
            if kind == "eeg":
                data -= data.mean(axis=0)
            noise, signal = (np.sqrt((data[:, part] ** 2).mean(axis=1)) for part in (before, within))
            noisy = (noise > NOISY * np.median(noise)) & (signal < LEAST_SNR * noise)
            names += [evoked.ch_names[pick] for pick in picks[noisy]]
    return names


def _good(evoked: mne.Evoked, kind: str) -> NDArray[np.intp]:
    is_kind = np.array(evoked.get_channel_types()) == kind
    return np.flatnonzero(is_kind & ~np.isin(evoked.ch_names, evoked.info["bads"]))
