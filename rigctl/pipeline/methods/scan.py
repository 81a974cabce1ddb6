"""Searches the whole brain without a source model: eigenmaps, Oppelt-Scholz, RAP-MUSIC and minimum norm."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rigctl.protocol.analysis.methods import ScanSection
from rigctl_analysis.inverse import (
    CurrentMap,
    Eigenmaps,
    Scan,
    SourceFit,
    eigenmaps,
    highest_peak,
    oppelt_scholz,
)

from ..figures.channels import MOMENT, UNITS
from ..figures.geometry import HEAD_VIEWS, FieldMap
from ..figures.style import (
    COLOURS,
    GREY,
    LEGEND,
    draw_head,
    label,
    looks,
    new_figure,
    plain_log_ticks,
)
from .interface import ConditionData, ConditionResults, Figures, MethodOutput, milli
from .sources import dipoles_as_json, model_figure

_MOST_VALUES, _MOST_MAPS, _MOMENTS = 15, 4, 4


@dataclass
class Scans(MethodOutput):
    eigenmaps: Eigenmaps | None = None
    scan: Scan | None = None
    music: SourceFit | None = None
    currents: CurrentMap | None = None

    def add_json(self, content: dict[str, Any]) -> None:
        scans = content.setdefault("scans", {})
        if maps := self.eigenmaps:
            scans["singular_values"] = maps.values[:20].tolist()
            scans["components"] = maps.significant
        if scan := self.scan:
            scans["oppelt_scholz"] = [d | {"cost": scan.minima[d["name"]]} for d in dipoles_as_json(scan.fit)]
        if self.music:
            scans["rap_music"] = dipoles_as_json(self.music)
        if currents := self.currents:
            place, sample = currents.peak
            scans["minimum_norm"] = {
                "latency_ms": float(currents.times[sample] * 1e3),
                "position_mm": milli(currents.positions[place]),
            }

    def fits(self) -> dict[str, SourceFit]:
        fits = {"oppelt-scholz": self.scan and self.scan.fit, "rap-music": self.music}
        return {name: fit for name, fit in fits.items() if fit}

    def figures(self, found: ConditionResults) -> Figures:
        if maps := self.eigenmaps:
            start, end = np.multiply(maps.window, 1e3)
            yield (
                f"Singular values of the whitened field from {start:g} to {end:g} ms, and the first "
                "eigenmaps, seen from above with the nose up. "
                f"The {maps.significant} filled values count as signal.",
                _eigenmap_figure(maps, found.info),
            )
        if scan := self.scan:
            yield (
                "The Oppelt-Scholz scan: the lowest cost along each line of sight, and its minima. "
                "The cost is the share of a dipole's field that no blend of the eigenmaps makes.",
                _cost_figure(scan),
            )
            yield "Regional sources at the minima of the Oppelt-Scholz scan.", model_figure(scan.fit)
        if self.music:
            yield "Dipoles at the positions that RAP-MUSIC finds.", model_figure(self.music)
        if self.currents:
            yield (
                "The depth-weighted minimum norm on a shell, at its strongest in each part of the window. "
                "Seen from above with the nose up; the circle is the equator. Each map has its own scale.",
                _current_figure(self.currents),
            )


def run(section: ScanSection, data: ConditionData) -> Scans | None:
    output, window = Scans(), section.window
    by_mne = partial(data.heads.scans, data.evoked.info, section.spacing)
    if section.methods != ("minimum-norm",):
        with data.attempt("eigenmaps"):
            output.eigenmaps = eigenmaps(data.forward, data.average, window, section.components)
    if output.eigenmaps and "oppelt-scholz" in section.methods:
        with data.attempt("Oppelt-Scholz scan"):
            output.scan = oppelt_scholz(data.forward, data.average, output.eigenmaps, section.spacing)
            data.notes += output.scan.fit.notes
    if output.eigenmaps and "rap-music" in section.methods:
        with data.attempt("RAP-MUSIC"):
            output.music = by_mne().rap_music(data.average, window, output.eigenmaps.significant)
            data.notes += output.music.notes
    if "minimum-norm" in section.methods:
        with data.attempt("minimum norm"):
            output.currents = by_mne().minimum_norm(data.average, window)
    return output if output.eigenmaps or output.currents else None


def _eigenmap_figure(maps: Eigenmaps, info: mne.Info) -> Figure:
    figure = new_figure(2.3)
    unused = [info["ch_names"][index] for index in np.flatnonzero(~maps.maps.any(axis=0))]
    field_map = FieldMap.of(info, unused)
    shown = maps.maps[:_MOST_MAPS] if field_map else maps.maps[:0]
    spectrum, *heads = figure.subplots(
        1, 1 + len(shown), squeeze=False, width_ratios=[1.6] + [1] * len(shown)
    )[0]
    values = maps.values[:_MOST_VALUES]
    numbers = np.arange(1, len(values) + 1)
    spectrum.semilogy(
        numbers, values, "o-", color=COLOURS[0], markerfacecolor="w", markersize=4, linewidth=0.7
    )
    spectrum.plot(
        numbers[: maps.significant], values[: maps.significant], "o", color=COLOURS[0], markersize=4
    )
    if maps.floor:
        spectrum.axhline(maps.floor, color=GREY, linestyle="--", linewidth=0.8, label="noise limit")
        spectrum.legend(**LEGEND)
    spectrum.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    plain_log_ticks(spectrum.yaxis)
    label(spectrum, "Component", "Singular value / noise")
    for number, (axes, pattern) in enumerate(zip(heads, shown, strict=True), 1):
        assert field_map
        image, signed = field_map.image(pattern), field_map.kind != "grad"
        most = np.nanmax(np.abs(image))
        colours = "RdBu_r" if signed else "viridis"
        drawn = axes.imshow(
            image, colours, vmin=-most if signed else 0, vmax=most, origin="lower", extent=(-1, 1, -1, 1)
        )
        for line in HEAD_VIEWS[0].unit_outline():
            axes.plot(*line.T, color=GREY, linewidth=0.8)
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
        axes.set_title(f"{number} (noise)" if number > maps.significant else str(number), fontsize=9)
        axes.set_axis_off()
        _scale_below(axes, drawn, UNITS[field_map.kind][0])
    return figure


def _cost_figure(scan: Scan) -> Figure:
    figure = new_figure(2.6)
    row, norm = figure.subplots(1, 3), LogNorm(max(float(scan.cost.min()), 1e-4), 1, clip=True)
    for axes, view in zip(row, HEAD_VIEWS, strict=True):
        (across, columns), (up, rows) = (
            np.unique(scan.positions[:, axis].round(6) * 1e3, return_inverse=True) for axis in view.axes
        )
        lowest = np.full((len(up), len(across)), np.nan)
        np.fmin.at(lowest, (rows, columns), scan.cost)
        drawn = axes.pcolormesh(across, up, lowest, norm=norm, cmap="gray", rasterized=True)
        draw_head(axes, view, scan.fit.sphere)
        for name, (colour, marker) in looks(scan.fit).items():
            place = scan.fit.sources[name].placed.position[list(view.axes)] * 1e3
            axes.plot(*place, marker, color=colour, markeredgecolor="w", markersize=6, label=name)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=8, **LEGEND)
    bar = figure.colorbar(drawn, ax=row, shrink=0.7)
    plain_log_ticks(bar.ax.yaxis)
    label(bar.ax, y="Cost")
    return figure


def _current_figure(currents: CurrentMap) -> Figure:
    figure = new_figure(2.4)
    x, y, z = (currents.positions - currents.centre).T
    from_top, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    parts = np.array_split(np.arange(len(currents.times)), min(_MOMENTS, len(currents.times)))
    row, moments = figure.subplots(1, len(parts), squeeze=False)[0], currents.moments * MOMENT.scale
    for axes, part in zip(row, parts, strict=True):
        sample = highest_peak(moments.max(axis=0), slice(part[0], part[-1] + 1))
        drawn = axes.tripcolor(
            from_top * np.cos(angle),
            from_top * np.sin(angle),
            moments[:, sample],
            shading="gouraud",
            vmin=0,
            rasterized=True,
        )
        for line in HEAD_VIEWS[0].unit_outline():
            axes.plot(*line.T, color="w", linewidth=0.7)
        axes.set_title(f"{currents.times[sample] * 1e3:.0f} ms", fontsize=9)
        axes.set_aspect("equal")
        axes.set_axis_off()
        _scale_below(axes, drawn, MOMENT.name)
    return figure


def _scale_below(axes: Axes, drawn: ScalarMappable, unit: str) -> None:
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((0.1, -0.1, 0.8, 0.06)), orientation="horizontal")
    label(bar.ax, unit)
