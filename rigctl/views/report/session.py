"""The report of one session or recording, and its pictures."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rigctl.acquisition.description import is_simulated
from rigctl.pipeline.components import Measure
from rigctl.pipeline.figures.channels import TYPE_NAMES, field_power, good_channels, unit_of
from rigctl.pipeline.figures.comparisons import spelled
from rigctl.pipeline.figures.geometry import HEAD_VIEWS, FieldMap
from rigctl.pipeline.figures.style import draw_head
from rigctl.pipeline.head import ORIGINS, HeadMovement
from rigctl.pipeline.methods.runner import MethodResults
from rigctl.pipeline.results import Condition, Results
from rigctl.storage.folder import SessionFolder
from rigctl.storage.trial_log import DELIVERED, TrialRow
from rigctl_analysis.arrays import Array
from rigctl_analysis.forward import Sphere
from rigctl_analysis.inverse import Dipole

from ..words import amplitude_words, capitalised, check_words, reference_words, snr_words, volume_words
from .html import write_page
from .methods import methods_paragraph
from .paradigms import paradigm_sections
from .references import cited_in
from .sensor_figures import draw_field

_PERCENTILES = (0, 5, 50, 95, 99, 100)
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#555555"
_WIDTH = 11
_ABOVE_THE_AXES: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
    "ncols": 2,
    "frameon": False,
    "fontsize": 9,
}


def write_report(
    out: Path,
    title: str,
    results: Results | None,
    *,
    session: SessionFolder | None = None,
    rows: Sequence[TrialRow] = (),
    findings: MethodResults | None = None,
) -> None:
    """`findings` stand in for `results` where the methods ran on a stored average."""
    raised = results.overview.alarms if results else session.manifest.alarms if session else ()
    alarms = [alarm.text for alarm in raised]
    field_map = FieldMap.of(results.info, results.overview.bad_channels) if results else None
    conditions = [_condition(results, c, field_map) for c in results.conditions.values()] if results else []
    sections = [condition for condition in conditions if condition["figures"]]
    warnings = results.of_the_recording() if results else session.warnings() if session else []
    if found := findings or (results and results.findings):
        warnings += [text for text in found.warnings if text not in found.of_conditions]
    if findings:
        sections = [_methods(name, findings) for name in findings.conditions]
    is_marked = (session and session.simulated) or (findings and findings.simulated)
    verdict = results.verdict if results else None
    told = [reason.text for reason in verdict.reasons] if verdict else []
    methods = methods_paragraph(results, rows, bool(is_marked)) if results else ""
    head = results.overview.head if results else None
    content = {
        "verdict": verdict,
        "components": list(_components(results)) if results else [],
        "movement": head and {**head.as_json(), "words": ORIGINS[head.origin], "figure": _head_figure(head)},
        "methods": methods,
        "references": cited_in(methods),
        "compared_remarks": results.comparisons.warnings if results and results.comparisons else [],
        "title": title,
        "simulated": bool(is_marked or (results and is_simulated(results.info))),
        "session": session.manifest if session else None,
        "alarms": [text for text in alarms if text not in told],
        "warnings": [text for text in warnings if text not in (*alarms, *told)],
        "conditions": conditions,
        "sections": sections,
        "rejections": _rejections(results) if results else [],
        "facts": list(_facts(results)) if results else [],
        "comparisons": list(results.comparisons.figures()) if results and results.comparisons else [],
        "paradigms": list(
            paradigm_sections(
                results.protocol
                if results
                else session.protocol()
                if session and any(row.response for row in rows)
                else None,
                results,
                rows,
            )
        ),
        "paradigm_remarks": results.paradigms.warnings if results else [],
        "timing": _timing(rows),
        "log": session.entries() if session else [],
    }
    write_page(out, "session.html", content)


def _methods(name: str, findings: MethodResults | None) -> dict[str, Any]:
    return {
        "name": name,
        "methods": list(findings.figures(name)) if findings else [],
        "remarks": [capitalised(text) for text in findings.remarks.get(name, ())] if findings else [],
        "sources": findings.as_json(name)["sources"] if findings else [],
    }


def _condition(results: Results, condition: Condition, field_map: FieldMap | None) -> dict[str, Any]:
    pictures = {}
    if condition.average is not None:
        pictures = {
            "Butterfly plot": _butterfly(results, condition),
            "Derivations, and the channels that are measured": _named_channels(results, condition),
            "Field map, and the dipole in a head outline": _field_and_dipole(results, condition, field_map),
            "Odd and even halves, and the dipole's waveform": _waveforms(results, condition),
        }
    dipole, why = condition.check.dipole, condition.check.no_dipole
    return {
        "no_dipole": f"No dipole: {why[0].lower()}{why[1:]}"
        if why and results.overview.settings.dipole
        else None,
        "presented": condition.presented,
        "accepted": condition.accepted,
        "snr": snr_words(condition.check),
        "dipole": check_words(condition.check),
        "volume": volume_words(dipole) if dipole else "–",
        "figures": [(caption, figure) for caption, figure in pictures.items() if figure],
        **_methods(condition.name, results.findings),
    }


def _components(results: Results) -> Iterator[tuple[list[str], list[str]]]:
    """Rows of labels and numbers: the components, and any peak that is not among them."""
    asked_for = results.protocol.analysis.peaks if results.protocol.analysis else {}
    for name, condition in results.conditions.items():
        measures = {(each.component, each.waveform): each for each in condition.components}
        found = results.findings.conditions.get(name) if results.findings else None
        for peak in (each for each in (found.peaks if found else ()) if each.name in asked_for):
            amplitude, latency = peak.peak.amplitude * peak.unit.scale, peak.peak.latency * 1e3
            measures.setdefault(
                (peak.name, peak.of), Measure(peak.name, peak.of, peak.unit.name, amplitude, latency, None)
            )
        for each in measures.values():
            yield (
                [name, each.component, spelled(each.waveform)],
                [f"{each.latency_ms:.1f}", amplitude_words(each)],
            )


def _head_figure(head: HeadMovement) -> Figure:
    figure = _figure(_WIDTH, 1.9)
    axes = figure.subplots()
    axes.step(head.times / 60, head.distances * 1e3, where="post", color=_BLUE, linewidth=1.2)
    axes.axhline(head.limit * 1e3, color=_ORANGE, linewidth=0.8, linestyle="--")
    axes.set(xlabel="Minutes", ylabel="mm", xlim=(0, None), ylim=(0, None))
    axes.set_title("Distance from the position at the first trial, and the limit", loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _rejections(results: Results) -> list[tuple[str, int, str]]:
    by_reason: dict[str, Counter[str | None]] = {}
    for (_, reason, channel), count in results.overview.rejections.items():
        by_reason.setdefault(reason, Counter())[channel] += count
    return [
        (reason, channels.total(), ", ".join(f"{name} ({n})" for name, n in channels.most_common(5) if name))
        for reason, channels in by_reason.items()
    ]


def _facts(results: Results) -> Iterator[tuple[str, str]]:
    overview, info = results.overview, results.info
    settings = overview.settings
    yield (
        "Recording",
        f"{info['nchan']} channels at {info['sfreq']:g} Hz, {overview.samples / info['sfreq']:.1f} s",
    )
    for name, window in (
        ("Epoch", settings.epoch),
        ("Baseline", settings.baseline),
        ("Artefact", settings.artifact),
        ("Dipole window", settings.dipole),
    ):
        if window:
            yield name, f"{window[0] * 1e3:g} to {window[1] * 1e3:g} ms"
    for name, band, where in (
        ("High-pass", settings.highpass, "recording"),
        ("Low-pass", settings.lowpass, "epoch"),
    ):
        if band:
            yield name, f"{band.cutoff:g} Hz, {6 * band.order} dB/oct a pass, zero-phase, on the {where}"
    if notches := settings.notches(info):
        yield "Notch", f"{', '.join(f'{each:g}' for each in notches)} Hz, zero-phase, on the recording"
    if "eeg" in info.get_channel_types():
        yield "EEG reference", reference_words(settings.reference)
    if derived := [f"{n} = {a} less {b}" for n, (a, b) in settings.derivations.items() if n in info.ch_names]:
        yield "Derivations", "; ".join(derived)
    if info["projs"]:
        yield "Projectors", f"{len(info['projs'])} of the recording's own, applied"
    if results.spare_limits:
        yield "Unused limits", " ".join(results.spare_limits)
    if results.cleaning:
        yield "Cleaning", " ".join(results.cleaning)
    yield "Bad channels", ", ".join(overview.bad_channels) or "none"
    if sphere := overview.sphere:
        origin = ", ".join(f"{value * 1e3:z.1f}" for value in sphere.origin)
        yield (
            "Sphere",
            f"origin ({origin}) mm in the head frame, radius {sphere.radius * 1e3:.0f} mm; {sphere.basis}",
        )


def _timing(rows: Sequence[TrialRow]) -> dict[str, Any] | None:
    sent, recorded = {}, {}
    for number, row in enumerate(rows, 1):
        if row.sent is not None:
            sent[number] = row.sent - row.planned
            if row.recorded is not None:
                recorded[number] = row.recorded - row.sent
    if not sent:
        return None
    errors = {"Onset error: sent minus planned": sent}
    if recorded:
        errors["Recorded minus sent"] = recorded
    return {
        "sent": len(sent),
        "recorded": len(recorded),
        "flawed": Counter(row.status for row in rows if row.status != DELIVERED),
        "spreads": {
            name: [f"{value * 1e3:z.3f}" for value in np.percentile(list(series.values()), _PERCENTILES)]
            for name, series in errors.items()
        },
        "figure": _timing_figure(errors),
    }


def _figure(width: float, height: float, gap: float = 0.15) -> Figure:
    """With fixed margins: an automatic layout would triple the time that a report takes."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.75 / width, 0.5 / height, 1 - 0.2 / width, 1 - 0.28 / height, gap, 0.25)
    return figure


def _butterfly(results: Results, condition: Condition) -> Figure:
    assert condition.average is not None
    overview, dipole = results.overview, condition.check.dipole
    groups = good_channels(results.info, overview.bad_channels)
    figure = _figure(_WIDTH, 1.9 * len(groups) + 0.4)
    for axes, (kind, picks) in zip(
        figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0], groups.items(), strict=True
    ):
        unit, scale = unit_of(kind)
        data = condition.average[picks] * scale
        lines = np.stack(np.broadcast_arrays(overview.times * 1e3, data), axis=-1)
        opacity = min(1, 3 / len(picks) ** 0.5 + 0.1)
        axes.add_collection(LineCollection(list(lines), colors=_GREY, linewidths=0.5, alpha=opacity))
        power = field_power(data)
        axes.plot(overview.times * 1e3, power, color=_BLUE, linewidth=1.8, label="global field power")
        axes.set_title(f"{TYPE_NAMES[kind]} ({len(picks)})", loc="left", fontsize=10)
        _time_axes(axes, overview.times, unit, overview.settings.dipole, dipole)
    figure.axes[0].legend(**_ABOVE_THE_AXES)
    figure.axes[-1].set_xlabel("Time from the stimulus at the skin (ms)")
    return figure


def _named_channels(results: Results, condition: Condition) -> Figure | None:
    assert condition.average is not None
    overview, info = results.overview, results.info
    asked_for = dict.fromkeys([*overview.settings.derivations, *overview.settings.measured])
    if not (shown := [name for name in asked_for if name in info.ch_names]):
        return None
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure = _figure(_WIDTH, 2.1 * rows + 0.2, gap=0.25)
    figure.subplots_adjust(hspace=0.45)
    for place, name in enumerate(shown, 1):
        axes, index = figure.add_subplot(rows, columns, place), info.ch_names.index(name)
        unit, scale = unit_of(info.get_channel_types([index])[0])
        axes.plot(overview.times * 1e3, condition.average[index] * scale, color=_BLUE, linewidth=1.2)
        title = f"{name} (bad)" if name in overview.bad_channels else name
        axes.set_title(title, loc="left", fontsize=10, parse_math=False)
        axes.set_xlabel("ms")
        _time_axes(axes, overview.times, unit, None, None)
    return figure


def _field_and_dipole(results: Results, condition: Condition, field_map: FieldMap | None) -> Figure | None:
    assert condition.average is not None
    overview, dipole = results.overview, condition.check.dipole
    panels = bool(field_map) + 3 * bool(dipole and overview.sphere)
    if not panels:
        return None
    figure = _figure(_WIDTH / 4 * panels + 1.2 * (panels == 1), 2.9, gap=0.35)
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    if field_map:
        power = field_power(condition.average[field_map.picks])
        index = int(
            np.abs(overview.times - dipole.latency).argmin()
            if dipole
            else (power * (overview.times > 0)).argmax()
        )
        axes[0].set_title(f"{TYPE_NAMES[field_map.kind]}, {overview.times[index] * 1e3:.0f} ms", fontsize=10)
        draw_field(axes.pop(0), field_map, condition.average[:, index])
    if dipole and overview.sphere:
        _dipole(axes, overview.sphere, dipole)
    return figure


def _waveforms(results: Results, condition: Condition) -> Figure | None:
    overview, check = results.overview, condition.check
    if condition.halves is None:
        return None
    figure = _figure(_WIDTH, 2.3)
    axes = figure.subplots(1, 1 + (check.waveform is not None), squeeze=False)[0]
    unit, scale = unit_of(results.info.get_channel_types([condition.best_channel])[0])
    for half, name, colour in zip(
        condition.halves, ("odd trials", "even trials"), (_BLUE, _ORANGE), strict=True
    ):
        axes[0].plot(overview.times * 1e3, half * scale, color=colour, linewidth=1.2, label=name)
    axes[0].set_title(f"Halves at {condition.best_channel}", loc="left", fontsize=10, parse_math=False)
    axes[0].legend(**_ABOVE_THE_AXES)
    _time_axes(axes[0], overview.times, unit, overview.settings.dipole, check.dipole)
    if check.waveform is not None:
        axes[1].plot(overview.times * 1e3, check.waveform * 1e9, color=_ORANGE, linewidth=1.5)
        axes[1].set_title("Moment of the dipole", loc="left", fontsize=10)
        _time_axes(axes[1], overview.times, "nAm", overview.settings.dipole, check.dipole)
    for panel in axes:
        panel.set_xlabel("ms")
    return figure


def _timing_figure(errors: Mapping[str, Mapping[int, float]]) -> Figure:
    """Each kind of error, by the number of the stimulus."""
    figure = _figure(_WIDTH, 2.3)
    for axes, (name, series) in zip(
        figure.subplots(1, len(errors), squeeze=False)[0], errors.items(), strict=True
    ):
        axes.plot(
            list(series), np.round(np.array(list(series.values())) * 1e3, 3), ".", color=_BLUE, markersize=3
        )
        axes.set_xlabel("Stimulus")
        axes.set_title(f"{name} (ms)", loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _dipole(panels: Sequence[Axes], sphere: Sphere, dipole: Dipole) -> None:
    for axes, view in zip(panels, HEAD_VIEWS, strict=True):
        draw_head(axes, view, sphere)
        if dipole.has_region:
            axes.fill(*view.confidence(dipole).T, color=_ORANGE, alpha=0.3, linewidth=0)
        axes.plot(*view.arrow(dipole).T, color=_ORANGE, linewidth=2, marker="o", markevery=[0], markersize=5)


def _time_axes(
    axes: Axes, times: Array, unit: str, window: tuple[float, float] | None, dipole: Dipole | None
) -> None:
    axes.axvline(0, color="black", linewidth=0.6)
    if window:
        axes.axvspan(window[0] * 1e3, window[1] * 1e3, color=_ORANGE, alpha=0.08, linewidth=0)
    if dipole:
        axes.axvline(dipole.latency * 1e3, color=_ORANGE, linewidth=0.8, linestyle="--")
    axes.set(xlim=(times[0] * 1e3, times[-1] * 1e3), ylabel=unit)
    axes.spines[["top", "right"]].set_visible(False)
