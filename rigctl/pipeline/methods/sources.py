"""Fits the protocol's source model, and checks that it is stable."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rigctl.protocol.analysis.sources import SourcesSection
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.inverse import (
    SourceFit,
    Stability,
    completed,
    fit_steps,
    is_named,
    samples_in,
    stability,
)
from rigctl_analysis.measures import spline_peak

from ..figures.channels import MOMENT
from ..figures.geometry import HEAD_VIEWS
from ..figures.style import (
    GREY,
    LEGEND,
    LEGEND_BESIDE,
    around,
    draw_head,
    label,
    looks,
    new_figure,
    plain_log_ticks,
)
from .interface import ConditionData, ConditionResults, Figures, MethodOutput, NamedPeak, UnitWaveform, milli
from .steps import steps_of

_LINES = ("-", "--", ":")


@dataclass
class SourceModel(MethodOutput):
    fit: SourceFit
    source_peaks: list[NamedPeak] = field(default_factory=list)
    stability: dict[str, Stability] = field(default_factory=dict)
    pooled: list[str] = field(default_factory=list)  # the sources that all conditions together have placed

    def add_json(self, content: dict[str, Any]) -> None:
        fit = self.fit
        content["sources"] = dipoles_as_json(fit)
        for source in content["sources"]:
            if source["name"] in self.pooled:
                source["pooled"] = True
            if change := self.stability.get(source["name"]):
                source["stability"] = {
                    "shift_mm": change.shift * 1e3,
                    "turn_degrees": float(np.degrees(change.turn)),
                    "stable": change.stable,
                }
        content["source_model"] = {
            "stimulated_side": fit.side,
            "sphere": {"origin_mm": milli(fit.sphere.origin), "radius_mm": fit.sphere.radius * 1e3},
            "withheld": dict(fit.withheld),
            "windows_ms": [milli(step.window) for step in fit.steps],
            "residual_variance_percent": 100 * fit.residual_variance_in(samples_in(fit.times, fit.window)),
        }

    def fits(self) -> dict[str, SourceFit]:
        return {"sources": self.fit}

    def waveforms(self) -> dict[str, UnitWaveform]:
        return {label: UnitWaveform(values, MOMENT) for label, values in self.fit.named_waveforms().items()}

    def columns(self) -> Iterator[tuple[str, Array]]:
        yield "whitened_gfp", self.fit.field_power
        yield "residual_variance_percent", self.fit.residual_variance * 100

    def peaks(self) -> list[NamedPeak]:
        return self.source_peaks

    def figures(self, found: ConditionResults) -> Figures:
        yield (
            "The source model. Top: positions, with each source's orientation at its peak. "
            "Middle: waveforms; shading marks the window of each source's first fit, and dots the measured "
            "peaks. Bottom: global field power in units of the noise, and the residual variance on an "
            "inverted scale. Where the model is adequate the two rise and fall together.",
            model_figure(self.fit, found.peaks),
        )


def run(section: SourcesSection, data: ConditionData) -> SourceModel:
    fit = own = fit_steps(data.forward, data.average, steps_of(section), data.side)
    with data.attempt("pooled source model"):
        if own.withheld and (pooled := data.pooled_model()) and pooled.withheld.keys() < own.withheld.keys():
            fit = completed(data.forward, data.average, own, pooled)
    borrowed = [
        name for name in fit.sources if fit is not own and not (is_named(name) and name in own.sources)
    ]
    if named := list(filter(is_named, borrowed)):
        data.notes.append(
            f"its own trials do not place {' and '.join(named)}, so position and orientation are those "
            "of the pooled conditions."
        )
    data.notes += fit.notes
    if fit.side and not data.side:
        data.notes.append(
            f"no single stimulated side is known. The field suggests {fit.side}, so that was taken. "
            "With fit, --side states it."
        )
    model, waveforms = SourceModel(fit, pooled=borrowed), fit.named_waveforms()
    for source in (source for name, source in fit.sources.items() if is_named(name)):
        with suppress(AnalysisError):  # a waveform need not turn within its window
            peak = spline_peak(fit.times, waveforms[label := source.labels[0]], source.window, 1)
            model.source_peaks.append(NamedPeak(label, label, "spline", peak, MOMENT))
    with data.attempt("stability check"):
        changes = stability(data.forward, data.average, own, section.nudge)
        model.stability = {name: changes[name] for name in fit.sources if name not in borrowed}
    data.notes += [
        f"{name} is unstable: a small change of the windows moves it by {change.shift * 1e3:.1f} mm "
        f"and turns it by {np.degrees(change.turn):.0f}°."
        for name, change in model.stability.items()
        if is_named(name) and not change.stable
    ]
    return model


def dipoles_as_json(fit: SourceFit) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            **source.dipole.as_json(),
            **({} if source.evidence else {"confidence_volume_mm3": None}),
        }
        for name, source in fit.sources.items()
    ]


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
        axes.legend(borderaxespad=0, **LEGEND_BESIDE)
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
    axes.legend(handles=lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, **LEGEND)
    axes.margins(x=0)
