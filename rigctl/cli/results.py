"""Results in a few lines."""

import json
from pathlib import Path
from typing import Any

from rigctl.errors import Failure
from rigctl.pipeline.methods.runner import MethodResults
from rigctl.pipeline.results import Results, write_findings
from rigctl.storage import names
from rigctl.views.words import (
    condition_words,
    dipole_words,
    measure_words,
    paradigm_words,
    region_words,
    verdict_words,
)
from rigctl_analysis.inverse import Dipole

from .output import complain, say


def print_results(results: Results) -> None:
    for condition in results.conditions.values():
        say(condition_words(condition))
        for measure in condition.components:
            say(f"  {measure_words(measure)}")
    for words in paradigm_words(results.paradigms.tables):
        say(words)
    for remark in results.remarks():
        say(f"Note: {remark}")
    for warning in results.of_the_recording():
        say(f"Warning: {warning}")
    say(f"Verdict: {verdict_words(results.verdict, whole=True)}")


def print_dipoles(fits: list[tuple[str, Dipole, dict[str, Any]]], as_json: bool) -> None:
    if as_json:
        say(
            json.dumps(
                [dipole.as_json() | place | {"condition": name} for name, dipole, place in fits], indent=2
            )
        )
        return
    for name, dipole, place in fits:
        say(f"{name}: {dipole_words(dipole)}, {region_words(dipole)}")
        if place:
            say(f"  {_place_words(place)}")


def print_sources(findings: MethodResults, as_json: bool) -> None:
    conditions = {name: findings.as_json(name) for name in findings.conditions}
    sources = [
        {**source, "condition": name} for name, found in conditions.items() for source in found["sources"]
    ]
    if as_json:
        say(json.dumps(sources, indent=2))
    for s in () if as_json else sources:
        position = ", ".join(f"{value:.0f}" for value in s["position_mm"])
        say(
            f"{s['condition']}, {s['name']}: ({position}) mm at {s['latency_ms']:.1f} ms, "
            f"{s['moment_nAm']:.1f} nAm"
        )
        if "mni_mm" in s:
            say(f"  {_place_words(s)}")
    for warning in findings.warnings:
        complain(f"Warning: {warning}")
    if all(found == {"sources": []} for found in conditions.values()) and findings.warnings:
        raise Failure("No method gave a result.")


def store_findings(findings: MethodResults, out: Path, title: str) -> None:
    from rigctl.views.report.session import write_report

    out.mkdir(parents=True, exist_ok=True)
    content = {"conditions": {name: {} for name in findings.conditions}, "warnings": findings.warnings}
    write_findings(findings, out, findings.simulated, content)
    write_report(out, title, None, findings=findings)
    complain(f"Open {out / names.REPORT}")


def _place_words(place: dict[str, Any]) -> str:
    titles = {"mri_mm": "MRI", "mni_mm": "MNI", "talairach_mm": "Talairach"}
    words = [
        f"{title} ({', '.join(f'{value:z.0f}' for value in place[key])}) mm"
        for key, title in titles.items()
        if key in place
    ]
    return ", ".join(
        [*words, *(f"area {area} {share:.0f} %" for area, share in place.get("areas_percent", {}).items())]
    )
