"""Fills the page."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rigctl.acquisition.description import is_simulated
from rigctl.pipeline.figures.geometry import FieldMap
from rigctl.pipeline.methods import MethodResults
from rigctl.pipeline.results import Condition, Results
from rigctl.storage.folder import SessionFolder
from rigctl.storage.trial_log import DELIVERED, TrialRow

from ..group_report import study_figures
from ..html import write_page
from ..method_figures import figures as method_figures
from ..words import check_words, snr_words, volume_words
from . import figures

_PERCENTILES = (0, 5, 50, 95, 99, 100)


def write_report(
    out: Path,
    title: str,
    results: Results | None,
    *,
    session: SessionFolder | None = None,
    rows: Sequence[TrialRow] = (),
    warnings: Iterable[str] = (),
) -> None:
    alarms = [alarm.text for alarm in results.overview.alarms] if results else []
    field_map = FieldMap.of(results.info, results.overview.bad_channels) if results else None
    methods = list(method_figures(results.findings)) if results and results.findings else []
    conditions = (
        [_condition(results, c, field_map, methods) for c in results.conditions.values()] if results else []
    )
    content = {
        "title": title,
        "simulated": bool((session and session.simulated) or (results and is_simulated(results.info))),
        "session": session.manifest if session else None,
        "alarms": alarms,
        "warnings": [
            text for text in (results.warnings(warnings) if results else warnings) if text not in alarms
        ],
        "conditions": conditions,
        "sections": [condition for condition in conditions if condition["figures"]],
        "rejections": _rejections(results) if results else [],
        "facts": list(_facts(results)) if results else [],
        "comparisons": list(study_figures(results.study)) if results and results.study else [],
        "timing": _timing(rows),
        "log": session.entries() if session else [],
    }
    write_page(out, __package__, content)


def write_methods_report(out: Path, title: str, findings: MethodResults) -> None:
    """Of methods that ran on a stored average, whose trials are not known."""
    methods = list(method_figures(findings))
    sections = [_methods(name, findings, methods) for name in findings.conditions]
    write_page(out, __package__, {"title": title, "warnings": findings.warnings, "sections": sections})


def _methods(
    name: str, findings: MethodResults | None, methods: list[tuple[str, str, Figure]]
) -> dict[str, Any]:
    return {
        "name": name,
        "methods": [(caption, figure) for condition, caption, figure in methods if condition == name],
        "sources": findings.as_json(name)["sources"] if findings else [],
    }


def _condition(
    results: Results, condition: Condition, field_map: FieldMap | None, methods: list[tuple[str, str, Figure]]
) -> dict[str, Any]:
    pictures = {}
    if condition.average is not None:
        pictures = {
            "Butterfly plot": figures.butterfly(results, condition),
            "Field map, and the dipole in a head outline": figures.field_and_dipole(
                results, condition, field_map
            ),
            "Odd and even halves, and the dipole's waveform": figures.waveforms(results, condition),
        }
    dipole = condition.check.dipole
    return {
        "presented": condition.presented,
        "accepted": condition.accepted,
        "snr": snr_words(condition.check),
        "dipole": check_words(condition.check),
        "volume": volume_words(dipole) if dipole else "–",
        "figures": [(caption, figure) for caption, figure in pictures.items() if figure],
        **_methods(condition.name, results.findings, methods),
    }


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
    for name, band in (("High-pass", settings.highpass), ("Low-pass", settings.lowpass)):
        if band:
            yield name, f"{band.cutoff:g} Hz, {6 * band.order} dB/oct a pass, zero-phase, on the epoch"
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
        "figure": figures.timing(errors),
    }
