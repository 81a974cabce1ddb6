"""A source model: where its sources are, what they do, and how sure that is."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rigctl.pipeline.figures.geometry import HEAD_VIEWS
from rigctl.pipeline.figures.style import GREY, around, draw_head, label, looks, new_figure, plain_log_ticks
from rigctl.pipeline.methods.finding import MOMENT, Finding, NamedPeak
from rigctl_analysis.inverse import Chance, Cloud, SourceFit

_LINES = ("-", "--", ":")


def source_figures(found: Finding) -> Iterator[tuple[str, Figure]]:
    if not (fit := found.fit):
        return
    yield (
        "The source model. Top: positions, with each source's orientation at its peak. Middle: waveforms; "
        "shading marks the window of each source's first fit, and dots the measured peaks. Bottom: "
        "global field power in units of the noise, and the residual variance on an inverted scale. "
        "Where the model is adequate the two rise and fall together.",
        model_figure(fit, found.peaks),
    )
    if found.clouds:
        yield (
            "Monte-Carlo refits of each source with the others held, about their centre of gravity, "
            "and the outline of the ellipsoid that holds 95 % of them.",
            _cloud_figure(fit, found.clouds),
        )
    if found.chance:
        yield (
            "The model's goodness of fit at each source's peak (line), among those with that source moved "
            "to random locations (bars).",
            _chance_figure(fit, found.chance),
        )


def model_figure(fit: SourceFit, peaks: Sequence[NamedPeak] = ()) -> Figure:
    count = len(fit.sources)
    figure = new_figure(3.9 + 0.85 * count)
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(2.4, 1.5 + 0.85 * count))[:, 0]
    for axes, view in zip(top.subplots(1, 3), HEAD_VIEWS, strict=True):
        draw_head(axes, view, fit.sphere)
        for name, (colour, marker) in looks(fit).items():
            arrow = view.arrow(fit.sources[name].dipole)
            axes.plot(*arrow.T, color=colour, marker=marker, markevery=[0], markersize=5, linewidth=1.4)

    *rows, last = bottom.subplots(count + 1, sharex=True, height_ratios=[1] * count + [1.4])
    shown, waveforms = around(fit.times, fit.window), fit.named_waveforms()
    times = fit.times[shown] * 1e3
    for axes, (name, (colour, marker)) in zip(rows, looks(fit).items(), strict=True):
        source = fit.sources[name]
        axes.sharey(rows[0])
        axes.axvspan(*np.multiply(source.window, 1e3), color=colour, alpha=0.1, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.5)
        for own, line in zip(source.labels, _LINES, strict=False):
            axes.plot(times, waveforms[own][shown] * MOMENT.scale, line, color=colour, label=own)
        for peak in (named.peak for named in peaks if named.of in source.labels):
            axes.plot(peak.latency * 1e3, peak.amplitude * MOMENT.scale, "k.", markersize=4)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False, borderaxespad=0)
        axes.plot(0.015, 0.88, marker, color=colour, markersize=5, transform=axes.transAxes)
        label(axes, y=MOMENT.name)
    _draw_residual(last, fit, shown)
    return figure


def _draw_residual(axes: Axes, fit: SourceFit, shown: slice) -> None:
    times, twin = fit.times[shown] * 1e3, axes.twinx()
    lines = axes.semilogy(times, fit.field_power[shown], "k", linewidth=1, label="field power")
    lines += twin.semilogy(times, 100 * fit.residual_variance[shown], "--", color=GREY, label="residual")
    twin.invert_yaxis()
    label(axes, "Time (ms)", "GFP / noise")
    label(twin, y="Residual (%)")
    twin.spines["right"].set_visible(True)
    for axis in (axes.yaxis, twin.yaxis):
        plain_log_ticks(axis)
    axes.legend(
        handles=lines,
        fontsize=8,
        frameon=False,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
        borderaxespad=0,
    )
    axes.margins(x=0)


def _cloud_figure(fit: SourceFit, clouds: Mapping[str, Cloud]) -> Figure:
    figure = new_figure(0.3 + 2.1 * len(clouds))
    angles = np.linspace(0, 2 * np.pi, 100)
    rows = figure.subplots(len(clouds), 3, squeeze=False)
    for row, (name, cloud) in zip(rows, clouds.items(), strict=True):
        colour, half = looks(fit)[name][0], 1.4e3 * cloud.semi_axes[0]
        for axes, view in zip(row, HEAD_VIEWS, strict=True):
            points = (cloud.positions - cloud.centre)[:, list(view.axes)] * 1e3
            axes.plot(*points.T, ".", color=colour, markersize=2, alpha=0.5, rasterized=True)
            shadow = np.linalg.cholesky(cloud.shape[np.ix_(view.axes, view.axes)])
            axes.plot(*(1e3 * shadow @ [np.cos(angles), np.sin(angles)]), "k", linewidth=1)
            axes.set(xlim=(-half, half), ylim=(-half, half), aspect="equal")
            across, up = (f"Δ{'xyz'[axis]} (mm)" for axis in view.axes)
            label(axes, across, up, f"{name}, {view.name.lower()}")
    return figure


def _chance_figure(fit: SourceFit, chances: Mapping[str, Chance]) -> Figure:
    figure = new_figure(2.2)
    row = figure.subplots(1, len(chances), squeeze=False, sharey=True)[0]
    for axes, (name, chance) in zip(row, chances.items(), strict=True):
        axes.hist(100 * chance.random, 30, color=looks(fit)[name][0])
        axes.axvline(100 * chance.gof, color="k", linewidth=1.2)
        title = f"{name}: percentile {chance.percentile:.1f}"
        label(axes, "Goodness of fit (%)", "Locations" if axes is row[0] else "", title)
    return figure
