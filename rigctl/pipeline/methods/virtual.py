"""The virtual channel of one condition, band by band."""

from collections.abc import Iterator

import mne
import numpy as np

from rigctl.protocol.analysis.cleaning import FiltersSection
from rigctl.protocol.analysis.methods import VirtualChannelSection
from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import spectrogram, synchronisation, trial_snr, virtual_channel
from rigctl_analysis.preprocessing import butterworth

from .cleaning import apply_filters
from .finding import CHANNEL_UNITS, Band, Virtual

_BAND_ORDER = 4


def measure_virtual(
    table: VirtualChannelSection, evoked: mne.Evoked, trials: Iterator[Array] | None, refilter: FiltersSection
) -> Virtual:
    """`evoked` has been through `refilter`, and `trials` have not."""
    channel, sfreq = virtual_channel(evoked, table.window, table.channels, table.type), evoked.info["sfreq"]

    def as_epochs(rows: Array) -> mne.EpochsArray:
        return mne.EpochsArray(rows[:, None], mne.create_info(1, sfreq, "eeg"), verbose="error")

    def in_band(rows: Array, edges: tuple[float, float] | None) -> Array:
        if edges is None:
            return rows
        epochs = as_epochs(rows.copy())
        butterworth(epochs, edges[0] or None, edges[1], _BAND_ORDER)
        return np.asarray(epochs.get_data()[:, 0])

    average, singles = channel(evoked.data), None
    if table.trial_window and trials is not None and (rows := [channel(trial) for trial in trials]):
        apply_filters(epochs := as_epochs(np.array(rows, dtype=float)), refilter)
        singles = epochs.get_data()[:, 0]
    length = max(2, round((table.trial_window or 0) * sfreq))
    bands = {}
    for edges in (None, *table.bands):
        banded = None if singles is None else in_band(singles, edges)
        bands[f"{edges[0]:g}–{edges[1]:g} Hz" if edges else "whole band"] = Band(
            in_band(average[None], edges)[0],
            None if banded is None else trial_snr(banded, length),
            None if banded is None else synchronisation(banded, length),
        )
    return Virtual(
        unit=CHANNEL_UNITS[channel.kind],
        latency=channel.latency,
        positive=[evoked.ch_names[index] for index in channel.positive],
        negative=[evoked.ch_names[index] for index in channel.negative],
        bands=bands,
        spectrogram=spectrogram(average, sfreq, round(table.spectrogram * sfreq))
        if table.spectrogram
        else None,
    )
