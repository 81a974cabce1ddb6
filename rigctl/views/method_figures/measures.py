"""The virtual channel."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from rigctl.pipeline.figures.style import COLOURS, GREY, around, label, new_figure
from rigctl.pipeline.methods.finding import Finding, Virtual
from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import Spectrogram

_RANGE = 40  # dB


def measure_figures(found: Finding) -> Iterator[tuple[str, Figure]]:
    if not (virtual := found.virtual):
        return
    shown = around(found.times, (0.0, 2.5 * virtual.latency))
    yield (
        f"The virtual channel, chosen at {virtual.latency * 1e3:.1f} ms (dotted): "
        f"the mean of {', '.join(virtual.positive)} less that of {', '.join(virtual.negative)}.",
        _band_figure(virtual, found.times, shown),
    )
    if virtual.spectrogram:
        highest = min(found.info["sfreq"] / 2, 1.5 * found.info["lowpass"])
        yield (
            "The spectrogram of the averaged virtual channel, under a Hamming window.",
            _spectrogram_figure(virtual.spectrogram, found.times, shown, highest),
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
            label(
                axes, "Time (ms)" * (row == len(titles) - 1), titles[row] * (column == 0), name * (row == 0)
            )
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
