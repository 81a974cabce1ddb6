"""Puts what the other methods found into the participant's anatomy, follows a dipole, and aims TMS."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rigctl.protocol.analysis.methods import AnatomySection
from rigctl.storage.writing import Rows, write_table
from rigctl_analysis.anatomy import SLICE_AXIS, Frames, Mri, fiducials_of, target_rows
from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import Dipole, GeneralFitter, samples_in

from ..figures.style import COLOURS, LEGEND_BESIDE, label, new_figure
from .heads import mean_areas, place_of
from .interface import ConditionData, ConditionResults, Figures, MethodOutput
from .uncertainty import SourceUncertainty

_PLANES = {"Sagittal": (1, 2), "Coronal": (0, 2), "Axial": (0, 1)}
_ARROW = 0.015
_ENDS = (("left", "right"), ("back", "front"), ("down", "up"))


@dataclass(frozen=True)
class Slices:
    """The MRI's three planes through one dipole, in the MRI's frame."""

    position: Array
    orientation: Array
    images: dict[str, Array]


@dataclass(kw_only=True)
class Located(MethodOutput):
    basis: str
    places: dict[str, dict[str, Any]] = field(default_factory=dict)  # by source, as in results.json
    slices: dict[str, Slices] = field(default_factory=dict)
    path: list[dict[str, Any]] = field(default_factory=list)  # a moving dipole, likewise
    target: Rows = field(default_factory=list)

    def add_json(self, content: dict[str, Any]) -> None:
        for entry in _named_positions(content):
            entry |= self.places.get(entry["name"], {})
        content["mni_basis"] = self.basis
        if self.path:
            content["moving_dipole"] = self.path

    def write(self, path: Callable[[str], Path]) -> None:
        if self.target:
            write_table(path("target.tsv"), self.target)

    def figures(self, found: ConditionResults) -> Figures:
        if self.slices:
            yield "Each source on the participant's MRI, with its orientation.", _slice_figure(self.slices)
        if self.places:
            yield (
                f"Standard coordinates in mm, by way of {self.basis}. With an atlas, area "
                "probabilities are those at the source, and in brackets their means over its "
                "Monte-Carlo cloud.",
                _place_table(self.places),
            )
        if self.path:
            yield (
                "A moving dipole: its goodness of fit, its place and, with an atlas, each area's "
                "probability. Where the fit is poor, the place means little.",
                _path_figure(self.path),
            )


def run(section: AnatomySection, data: ConditionData) -> Located:
    found, atlas, anatomy = data.found, data.heads.atlas, data.heads.anatomy(data.evoked.info)
    frames = anatomy.frames
    located = Located(basis=frames.basis)
    for output in found.outputs.values():
        located.places |= {name: place_of(at, frames, atlas) for name, at in output.positions().items()}
        if atlas and isinstance(output, SourceUncertainty):
            for name, cloud in output.clouds.items():
                located.places[name]["cloud_areas_percent"] = mean_areas(cloud.positions, frames, atlas)
    if anatomy.mri:
        for fit in [found.fit] if found.fit else found.fits.values():
            located.slices |= {
                name: _slices(s.dipole, frames, anatomy.mri) for name, s in fit.sources.items()
            }
    if section.moving:
        with data.attempt("moving dipole"):
            within = samples_in(found.times, section.moving)
            dipoles = GeneralFitter(data.forward).fit(
                data.evoked.data[:, within], found.times[within], data.evoked.nave
            )
            located.path = [each.as_json() | place_of(each.position, frames, atlas) for each in dipoles]
    if section.target and found.fit:
        with data.attempt("TMS target"):
            found.fit.require_not_withheld(section.target)
            dipole, fiducials = found.fit.sources[section.target].dipole, fiducials_of(found.info["dig"])
            located.target = list(target_rows(dipole, anatomy.scalp, fiducials, frames))
    return located


def _slices(dipole: Dipole, frames: Frames, mri: Mri) -> Slices:
    position = frames.to("mri", np.array(dipole.position))
    images = {name: mri.slice(position, axes) for name, axes in _PLANES.items()}
    return Slices(position, frames.affines["mri"][:3, :3] @ dipole.orientation, images)


def _named_positions(content: object) -> Iterator[dict[str, Any]]:
    if isinstance(content, dict) and {"name", "position_mm"} <= content.keys():
        yield content
    elif isinstance(content, dict | list):
        for inner in content.values() if isinstance(content, dict) else content:
            yield from _named_positions(inner)


def _slice_figure(sources: Mapping[str, Slices]) -> Figure:
    figure = new_figure(2.4 * len(sources))
    rows = figure.subplots(len(sources), len(_PLANES), squeeze=False)
    for row, (name, slices) in zip(rows, sources.items(), strict=True):
        arrow = np.array([slices.position, slices.position + _ARROW * slices.orientation]) * 1e3
        low, high = SLICE_AXIS[[0, -1]] * 1e3
        for axes, (plane, (across, up)) in zip(row, _PLANES.items(), strict=True):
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
            axes.legend(borderaxespad=0, **LEGEND_BESIDE)
        label(axes, "Time (ms)" if title == list(panels)[-1] else "", title)
    return figure
