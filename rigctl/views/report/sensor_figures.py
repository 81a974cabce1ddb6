"""Fields on the scalp and waveforms at their sensors."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rigctl.pipeline.figures.channels import UNITS, field_power, good_channels
from rigctl.pipeline.figures.geometry import HEAD_VIEWS, FieldMap
from rigctl.pipeline.figures.layout import cells
from rigctl.pipeline.figures.style import GREY
from rigctl_analysis.arrays import Array

_MOST_ELECTRODES = 72
_WIDTH = 11


def draw_field(
    axes: Axes, field_map: FieldMap, sample: Array, top: float | None = None, *, bar: bool = True
) -> None:
    """`top` is the end of the colours, by default the field's own."""
    image = field_map.image(sample)
    top = top or float(np.nanmax(np.abs(image))) or 1.0
    colours, low = ("Reds", 0.0) if field_map.kind == "grad" else ("RdBu_r", -top)
    filled = axes.contourf(
        image.clip(low, top), np.linspace(low, top, 17), extent=(-1, 1, -1, 1), cmap=colours
    )
    axes.plot(*field_map.places.T, ".", color="black", markersize=1.5)
    for line in HEAD_VIEWS[0].unit_outline():
        axes.plot(*line.T, color=GREY, linewidth=1)
    axes.set_aspect("equal")
    axes.set_axis_off()
    if bar:
        below, unit = axes.inset_axes((0.1, -0.07, 0.8, 0.04)), "{x:.3g} " + UNITS[field_map.kind].name
        scale = axes.figure.colorbar(
            filled, cax=below, orientation="horizontal", ticks=[low, top], format=unit
        )
        scale.ax.tick_params(labelsize=8)


def scalp_maps(evokeds: Sequence[mne.Evoked], latencies: Mapping[str, float]) -> Figure | None:
    """A row for each average and a column for each latency, with one scale down a column."""
    bad = sorted({name for evoked in evokeds for name in evoked.info["bads"]})
    if not (field_map := FieldMap.of(evokeds[0].info, bad)):
        return None
    times = evokeds[0].times
    if not latencies:
        power = sum(field_power(evoked.data[field_map.picks]) for evoked in evokeds)
        latencies = {"Largest field": times[np.argmax(power * (times > 0))]}
    width, height = 2.0 + 1.9 * len(latencies), 0.75 + 1.6 * len(evokeds)
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(1.8 / width, 0.45 / height, 1 - 0.2 / width, 1 - 0.3 / height, 0.1, 0.05)
    grid = figure.subplots(len(evokeds), len(latencies), squeeze=False)
    for column, (name, latency) in zip(grid.T, latencies.items(), strict=True):
        samples = [evoked.data[:, np.abs(times - latency).argmin()] for evoked in evokeds]
        top = max(float(np.nanmax(np.abs(field_map.image(sample)))) for sample in samples)
        for axes, sample in zip(column, samples, strict=True):
            draw_field(axes, field_map, sample, top, bar=axes is column[-1])
        column[0].set_title(f"{name}, {latency * 1e3:.0f} ms", fontsize=10, parse_math=False)
    for axes, evoked in zip(grid[:, 0], evokeds, strict=True):
        axes.text(-1.3, 0, evoked.comment, ha="right", va="center", fontsize=9, parse_math=False)
    return figure


def electrode_waveforms(
    evokeds: Sequence[mne.Evoked], colours: Mapping[str, str], until: float
) -> Figure | None:
    """Each electrode at its place, nose up and at one scale. Of a dense cap, an even choice is shown."""
    info, shown = evokeds[0].info, evokeds[0].times <= until
    if (
        picks := good_channels(info, [name for each in evokeds for name in each.info["bads"]]).get("eeg")
    ) is None:
        return None
    picks = picks[:: -(-len(picks) // _MOST_ELECTRODES)]
    times, (x, y, width, height) = evokeds[0].times[shown], cells(info, picks).T[..., None]
    top = max(np.abs(evoked.data[picks][:, shown]).max() for evoked in evokeds) or 1.0

    def across(at: Array) -> Array:
        return np.asarray(x + width * ((at - times[0]) / (times[-1] - times[0]) - 0.5))

    figure = Figure(figsize=(_WIDTH, 8.5))
    axes = figure.add_axes((0.01, 0.01, 0.98, 0.93))
    for along, up in (
        (times[[0, -1]], np.zeros(2)),
        (np.zeros(2).clip(times[0], times[-1]), np.array([-0.25, 0.25])),
    ):
        axes.add_collection(
            LineCollection(
                list(np.stack([across(along), y + height * up], axis=-1)), colors="#bbbbbb", linewidths=0.6
            )
        )
    for evoked in evokeds:
        lines = np.stack([across(times), y + 0.7 * height * evoked.data[picks][:, shown] / top], axis=-1)
        axes.add_collection(
            LineCollection(list(lines), colors=colours[evoked.comment], linewidths=0.9, label=evoked.comment)
        )
    for pick, left, above in zip(picks, (x - width / 2)[:, 0], (y + 0.3 * height)[:, 0], strict=True):
        axes.text(left, above, info["ch_names"][pick], fontsize=8, color=GREY, parse_math=False)
    axes.autoscale()
    axes.set_axis_off()
    scale = f"{times[0] * 1e3:.0f} to {times[-1] * 1e3:.0f} ms. "
    scale += f"The upright bar spans {top * 1e6 * 0.5 / 0.7:.2g} µV, positive up."
    figure.text(0.01, 0.015, scale, fontsize=9, color=GREY)
    figure.legend(loc="upper center", ncols=4, frameon=False, fontsize=9)
    return figure
