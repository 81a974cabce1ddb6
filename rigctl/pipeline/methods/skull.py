"""Calibrates the skull's conductivity on EEG and MEG that were recorded together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rigctl.protocol.analysis.methods import SkullSection
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward import BemHead, SphereForward
from rigctl_analysis.inverse import (
    CONDUCTIVITIES,
    Average,
    Calibration,
    Source,
    Step,
    WhitenedForward,
    calibrate_skull,
    fit_steps,
)

from ..figures.style import COLOURS, GREY, LEGEND_BESIDE, label, new_figure, plain_log_ticks
from .interface import ConditionData, ConditionResults, Figures, MethodOutput, milli
from .refilter import apply_filters
from .steps import steps_of


@dataclass(frozen=True)
class CalibratedSkull(MethodOutput):
    calibration: Calibration
    head: str  # the kind of head for which it holds

    def add_json(self, content: dict[str, Any]) -> None:
        skull = self.calibration
        content["skull"] = {
            "conductivity_mS_per_m": skull.conductivity * 1e3,
            "interval_mS_per_m": milli(skull.interval),
            "gof_percent": skull.gof * 100,
            "curve": skull.curve,
            "head": self.head,
        }

    def figures(self, found: ConditionResults) -> Figures:
        yield (
            "How well the sources of the MEG explain the EEG, by the skull's "
            "conductivity and by how much of each dipole is taken from MEG. The bold curve decided: "
            f"{self.calibration.conductivity * 1e3:.1f} mS/m. "
            "Shading marks the 95 % interval for the EEG's noise.",
            _skull_figure(self.calibration),
        )


def run(section: SkullSection, data: ConditionData) -> CalibratedSkull:
    """Uses the protocol's source model if it has one, and else one dipole."""
    heads, evoked, methods, window = data.heads, data.evoked, data.methods, section.window
    if "eeg" not in evoked:
        raise AnalysisError("It needs EEG that was recorded together with the MEG.")
    fields, noise = evoked, heads.noise
    if "meg" not in evoked:  # the two came as separate streams
        session = heads.require_meg_session("It needs the MEG that was recorded together with this EEG.")
        fields, noise = session.average(evoked.comment)
        apply_filters(fields, methods.refilter)
    head = heads.head(fields.info, "meg")
    if heads.kind == "bem":
        # With one layer a moment is some 5 % off, which the conductivity would take up several times over.
        head = BemHead(SphereForward(fields.info, head.sphere, "meg"), heads.anatomy(fields.info).layers)
    meg = WhitenedForward([head], noise)
    steps = steps_of(methods.sources) if methods.sources else [Step(window=window, fit={"dipole": Source()})]
    calibration = calibrate_skull(
        meg,
        fit_steps(meg, Average.of(fields), steps, data.side),
        lambda skull: WhitenedForward([heads.head(evoked.info, "eeg", skull)], heads.noise),
        data.average,
        window,
    )
    heads.adopt_skull(calibration.conductivity)
    return CalibratedSkull(calibration, heads.kind_for("eeg"))


def _skull_figure(skull: Calibration) -> Figure:
    figure = new_figure(2.8)
    axes = figure.subplots()
    for (name, curve), colour, line in zip(skull.curves.items(), COLOURS, ("-", "--", ":"), strict=False):
        width = 2.4 if name == skull.curve else 1
        axes.semilogx(CONDUCTIVITIES * 1e3, 100 * curve, line, color=colour, linewidth=width, label=name)
    axes.axvspan(*np.multiply(skull.interval, 1e3), color=GREY, alpha=0.15, linewidth=0)
    axes.plot(skull.conductivity * 1e3, 100 * skull.gof, "ko", markersize=4)
    axes.set_ylim(max(0, 100 * skull.gof - 50), 100)
    axes.margins(x=0)
    label(axes, "Skull conductivity (mS/m)", "Goodness of fit (%)")
    plain_log_ticks(axes.xaxis)
    axes.legend(title="From MEG", title_fontsize=8, **LEGEND_BESIDE)
    return figure
