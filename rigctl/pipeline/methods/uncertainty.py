"""How sure the source model is: Monte-Carlo refits, split halves, and random locations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rigctl.protocol.analysis.methods import UncertaintySection
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.inverse import Average, Chance, Cloud, SourceFit, against_chance, cloud_of, split_half

from ..figures.geometry import HEAD_VIEWS, ellipse_outline
from ..figures.style import label, looks, new_figure
from .interface import ConditionData, ConditionResults, Figures, MethodOutput, milli


@dataclass
class SourceUncertainty(MethodOutput):
    clouds: dict[str, Cloud] = field(default_factory=dict)
    split_half: dict[str, list[float]] = field(default_factory=dict)
    chance: dict[str, Chance] = field(default_factory=dict)

    def add_json(self, content: dict[str, Any]) -> None:
        for source in content["sources"]:
            if cloud := self.clouds.get(name := source["name"]):
                source["ellipsoid"] = {
                    "centre_mm": milli(cloud.centre),
                    "semi_axes_mm": milli(cloud.semi_axes),
                    "axes": np.linalg.eigh(cloud.shape)[1].T[::-1].tolist(),
                    "volume_mm3": cloud.volume * 1e9,
                }
            if distances := self.split_half.get(name):
                source["split_half_mm"] = milli(distances)
            if chance := self.chance.get(name):
                source["gof_percentile"] = chance.percentile

    def figures(self, found: ConditionResults) -> Figures:
        assert found.fit
        if self.clouds:
            yield (
                "Monte-Carlo refits of each source with the others held, about their centre of gravity, "
                "and the outline of the ellipsoid that holds 95 % of them.",
                _cloud_figure(found.fit, self.clouds),
            )
        if self.chance:
            yield (
                "The model's goodness of fit in each source's window (line), among those with that source "
                "moved to random locations (bars). A fitted source is placed by the odd trials, and judged "
                "on the even ones.",
                _chance_figure(found.fit, self.chance),
            )


def run(section: UncertaintySection, data: ConditionData) -> SourceUncertainty | None:
    if not (fit := data.found.fit):
        return None
    output = SourceUncertainty()
    halves = (Average.of(data.related[0]), Average.of(data.related[1])) if data.related else None
    if section.refits:
        with data.attempt("confidence ellipsoid"):
            if data.noise_cov is None:
                raise AnalysisError("Ad hoc noise has no true size. Give a measured noise covariance.")
            for name, source in fit.sources.items():
                if cloud := cloud_of(data.forward, source, section.refits):
                    output.clouds[name] = cloud
    if section.split_half:
        with data.attempt("split-half distance"):
            if not halves:
                raise AnalysisError(
                    "It needs at least two single trials. Analyse the recording, not its average."
                )
            output.split_half = split_half(data.forward, halves, fit)
    if section.random_locations:
        with data.attempt("comparison with random locations"):
            output.chance = against_chance(data.forward, data.average, fit, section.random_locations, halves)
            if not halves and (fitted := [name for name in fit.sources if name not in output.chance]):
                data.notes.append(
                    f"no comparison with random locations for {', '.join(fitted)}. A fitted position must be "
                    "judged on other trials, so analyse the recording, not its average."
                )
    return output


def _cloud_figure(fit: SourceFit, clouds: Mapping[str, Cloud]) -> Figure:
    figure = new_figure(0.3 + 2.1 * len(clouds))
    rows = figure.subplots(len(clouds), 3, squeeze=False)
    for row, (name, cloud) in zip(rows, clouds.items(), strict=True):
        colour, half = looks(fit)[name][0], 1.4e3 * cloud.semi_axes[0]
        for axes, view in zip(row, HEAD_VIEWS, strict=True):
            points = (cloud.positions - cloud.centre)[:, list(view.axes)] * 1e3
            axes.plot(*points.T, ".", color=colour, markersize=2, alpha=0.5, rasterized=True)
            shadow = np.linalg.cholesky(cloud.shape[np.ix_(view.axes, view.axes)])
            axes.plot(*ellipse_outline(1e3 * shadow).T, "k", linewidth=1)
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
