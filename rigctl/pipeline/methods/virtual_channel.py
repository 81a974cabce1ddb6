"""The virtual channel of one condition, band by band."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from matplotlib.figure import Figure

from rigctl.protocol.analysis.methods import VirtualChannelSection
from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import Spectrogram, spectrogram, synchronisation, trial_snr, virtual_channel
from rigctl_analysis.preprocessing import butterworth

from ..figures.channels import UNITS, DisplayUnit
from ..figures.style import COLOURS, GREY, around, label, new_figure
from .interface import ConditionData, ConditionResults, Figures, MethodOutput, UnitWaveform

_BAND_ORDER = 4
_RANGE = 40  # dB


class ChannelBand(NamedTuple):
    """The virtual channel in one band of frequencies."""

    average: Array
    snr: Array | None
    synchronisation: Array | None


@dataclass(frozen=True, kw_only=True)
class Virtual(MethodOutput):
    unit: DisplayUnit
    latency: float
    positive: list[str]
    negative: list[str]
    bands: dict[str, ChannelBand]  # the first is the channel as it is
    spectrogram: Spectrogram | None

    def add_json(self, content: dict[str, Any]) -> None:
        content["virtual_channel"] = {
            "latency_ms": self.latency * 1e3,
            "positive": self.positive,
            "negative": self.negative,
        }

    def waveforms(self) -> dict[str, UnitWaveform]:
        return {"virtual": UnitWaveform(next(iter(self.bands.values())).average, self.unit)}

    def columns(self) -> Iterator[tuple[str, Array]]:
        unit = self.unit.name.replace("µ", "u").replace("/", "_per_")
        for index, (name, band) in enumerate(self.bands.items()):
            prefix = f"virtual_{name.replace('–', '-').replace(' ', '')}" if index else "virtual"
            yield f"{prefix}_{unit}", band.average * self.unit.scale
            if band.snr is not None and band.synchronisation is not None:
                yield f"{prefix}_snr", band.snr
                yield f"{prefix}_synchronisation", band.synchronisation

    def figures(self, found: ConditionResults) -> Figures:
        shown = around(found.times, (0.0, 2.5 * self.latency))
        yield (
            f"The virtual channel, chosen at {self.latency * 1e3:.1f} ms (dotted): "
            f"the mean of {', '.join(self.positive)} less that of {', '.join(self.negative)}.",
            _band_figure(self, found.times, shown),
        )
        if self.spectrogram:
            highest = min(found.info["sfreq"] / 2, 1.5 * found.info["lowpass"])
            yield (
                "The spectrogram of the averaged virtual channel, under a Hamming window.",
                _spectrogram_figure(self.spectrogram, found.times, shown, highest),
            )


def run(section: VirtualChannelSection, data: ConditionData) -> Virtual:
    evoked, sfreq = data.evoked, data.evoked.info["sfreq"]
    channel = virtual_channel(evoked, section.window, section.channels, section.type)

    def in_band(rows: Array, edges: tuple[float, float] | None) -> Array:
        if edges is None:
            return rows
        epochs = mne.EpochsArray(rows[:, None].copy(), mne.create_info(1, sfreq, "eeg"), verbose="error")
        butterworth(epochs, edges[0] or None, edges[1], _BAND_ORDER)
        return np.asarray(epochs.get_data()[:, 0])

    average, singles = channel(evoked.data), None
    if section.trial_window:
        if (trials := data.epochs([*channel.positive, *channel.negative])) is None:
            data.notes.append("no trial SNR or synchronisation. Analyse the recording, not its average.")
        else:
            positive, negative = np.split(trials.get_data(), [len(channel.positive)], axis=1)
            singles = positive.mean(axis=1) - negative.mean(axis=1)
    length = max(2, round((section.trial_window or 0) * sfreq))
    bands = {}
    for edges in (None, *section.bands):
        banded = None if singles is None else in_band(singles, edges)
        bands[f"{edges[0]:g}–{edges[1]:g} Hz" if edges else "whole band"] = ChannelBand(
            in_band(average[None], edges)[0],
            None if banded is None else trial_snr(banded, length),
            None if banded is None else synchronisation(banded, length),
        )
    return Virtual(
        unit=UNITS[channel.kind],
        latency=channel.latency,
        positive=[evoked.ch_names[index] for index in channel.positive],
        negative=[evoked.ch_names[index] for index in channel.negative],
        bands=bands,
        spectrogram=spectrogram(average, sfreq, round(section.spectrogram * sfreq))
        if section.spectrogram
        else None,
    )


def _band_figure(virtual: Virtual, times: Array, shown: slice) -> Figure:
    has_trials = next(iter(virtual.bands.values())).snr is not None
    titles = [f"Average ({virtual.unit.name})", *(["Trial SNR", "Synchronisation"] if has_trials else [])]
    figure = new_figure(0.7 + 1.35 * len(titles))
    grid = figure.subplots(len(titles), len(virtual.bands), squeeze=False, sharex=True, sharey="row")
    for column, (name, band) in enumerate(virtual.bands.items()):
        curves = (band.average * virtual.unit.scale, band.snr, band.synchronisation)
        for row, curve in enumerate(curve for curve in curves if curve is not None):
            axes = grid[row, column]
            axes.axhline(0, color=GREY, linewidth=0.5)
            axes.axvline(virtual.latency * 1e3, color=GREY, linestyle=":", linewidth=0.8)
            axes.plot(times[shown] * 1e3, curve[shown], color=COLOURS[row], linewidth=1.2)
            axes.margins(x=0)
            across = "Time (ms)" if row == len(titles) - 1 else ""
            label(axes, across, "" if column else titles[row], "" if row else name)
    return figure


def _spectrogram_figure(spectrogram: Spectrogram, times: Array, shown: slice, highest: float) -> Figure:
    figure = new_figure(2.6)
    axes, kept = figure.subplots(), spectrogram.frequencies <= highest
    power = spectrogram.power[kept, shown] + 1e-300
    level = 10 * np.log10(power / power.max())
    drawn = axes.pcolormesh(
        times[shown] * 1e3,
        spectrogram.frequencies[kept],
        level,
        vmin=-_RANGE,
        shading="gouraud",
        rasterized=True,
    )
    label(axes, "Time (ms)", "Frequency (Hz)")
    label(figure.colorbar(drawn).ax, y="Power (dB from the peak)")
    return figure
