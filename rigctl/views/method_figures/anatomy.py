"""Sources in the anatomy, and the skull's conductivity."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from rigctl.pipeline.figures.style import COLOURS, GREY, label, new_figure, plain_log_ticks
from rigctl.pipeline.methods.finding import Finding
from rigctl.pipeline.methods.located import PLANES, Slices

if TYPE_CHECKING:
    from rigctl_analysis.inverse import Calibration

_ARROW = 0.015
_ENDS = (("left", "right"), ("back", "front"), ("down", "up"))


def anatomy_figures(found: Finding) -> Iterator[tuple[str, Figure]]:
    if skull := found.skull:
        yield (
            "How well the sources of the MEG explain the EEG, by the skull's "
            "conductivity and by how much of each dipole is taken from MEG. The bold curve decided: "
            f"{skull.conductivity * 1e3:.1f} mS/m. Shading marks the 95 % interval for the EEG's noise.",
            _skull_figure(skull),
        )
    if not (located := found.located):
        return
    if located.slices:
        yield "Each source on the participant's MRI, with its orientation.", _slice_figure(located.slices)
    if located.places:
        yield (
            f"Standard coordinates in mm, by way of {located.basis}. With an atlas, area "
            "probabilities are those at the source, and in brackets their means over its Monte-Carlo cloud.",
            _place_table(located.places),
        )
    if located.path:
        yield (
            "A moving dipole: its goodness of fit, its place and, with an atlas, each area's probability. "
            "Where the fit is poor, the place means little.",
            _path_figure(located.path),
        )


def _skull_figure(skull: "Calibration") -> Figure:
    figure = new_figure(2.8)
    axes = figure.subplots()
    for (name, curve), colour, line in zip(skull.curves.items(), COLOURS, ("-", "--", ":"), strict=False):
        width = 2.4 if name == skull.curve else 1
        axes.semilogx(
            skull.conductivities * 1e3, 100 * curve, line, color=colour, linewidth=width, label=name
        )
    axes.axvspan(*np.multiply(skull.interval, 1e3), color=GREY, alpha=0.15, linewidth=0)
    axes.plot(skull.conductivity * 1e3, 100 * skull.gof, "ko", markersize=4)
    axes.set_ylim(max(0, 100 * skull.gof - 50), 100)
    axes.margins(x=0)
    label(axes, "Skull conductivity (mS/m)", "Goodness of fit (%)")
    plain_log_ticks(axes.xaxis)
    axes.legend(
        title="From MEG", title_fontsize=8, fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    return figure


def _slice_figure(sources: Mapping[str, Slices]) -> Figure:
    figure = new_figure(2.4 * len(sources))
    rows = figure.subplots(len(sources), len(PLANES), squeeze=False)
    for row, (name, slices) in zip(rows, sources.items(), strict=True):
        arrow = np.array([slices.position, slices.position + _ARROW * slices.orientation]) * 1e3
        low, high = np.multiply(slices.extent, 1e3)
        for axes, (plane, (across, up)) in zip(row, PLANES.items(), strict=True):
            axes.imshow(slices.images[plane], "gray", origin="lower", extent=(low, high, low, high))
            axes.plot(*arrow[:, [across, up]].T, "o-", color=COLOURS[1], markevery=[0], markersize=5)
            back, forth = _ENDS[across]
            label(
                axes,
                f"{back} ← {'xyz'[across]} (mm) → {forth}",
                f"{'xyz'[up]} (mm)",
                f"{name}, {plane.lower()}",
            )
    return figure


def _place_table(places: Mapping[str, Mapping[str, Any]]) -> Figure:
    first = next(iter(places.values()))
    frames = {
        key: title
        for key, title in (("mni_mm", "MNI"), ("talairach_mm", "Talairach"), ("mri_mm", "MRI"))
        if key in first
    }
    areas = list(first.get("areas_percent", ()))
    rows = [["Source", *frames.values(), *(f"{area} (%)" for area in areas)]]
    for name, place in places.items():
        cloud = {area: f" ({value:.0f})" for area, value in place.get("cloud_areas_percent", {}).items()}
        points = (", ".join(f"{value:z.0f}" for value in place[key]) for key in frames)
        rows.append([name, *points, *(f"{place['areas_percent'][a]:.0f}{cloud.get(a, '')}" for a in areas)])
    figure = new_figure(0.1 + 0.25 * len(rows))
    axes = figure.subplots()
    axes.set_axis_off()
    widths = [1.5] * (1 + len(frames)) + [1.0] * len(areas)
    table = axes.table(rows, colWidths=widths, cellLoc="center", edges="horizontal", bbox=axes.viewLim)
    table.auto_set_font_size(False)
    table.set_fontsize(8)
    return figure


def _path_figure(path: Sequence[Mapping[str, Any]]) -> Figure:
    times = [dipole["latency_ms"] for dipole in path]
    panels = {
        "Fit (%)": {"": [dipole["gof_percent"] for dipole in path]},
        "MNI (mm)": {name: [dipole["mni_mm"][axis] for dipole in path] for axis, name in enumerate("xyz")},
    }
    if areas := path[0].get("areas_percent"):
        panels["Probability (%)"] = {
            area: [dipole["areas_percent"][area] for dipole in path] for area in areas
        }
    figure = new_figure(0.4 + 1.4 * len(panels))
    for axes, (title, curves) in zip(figure.subplots(len(panels), sharex=True), panels.items(), strict=True):
        for (name, values), colour, marker in zip(
            curves.items(), cycle(COLOURS), cycle("os^Dv"), strict=False
        ):
            axes.plot(times, values, color=colour, marker=marker, markersize=3, linewidth=1, label=name)
        if all(curves):
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False, borderaxespad=0)
        label(axes, "Time (ms)" if title == list(panels)[-1] else "", title)
    return figure
