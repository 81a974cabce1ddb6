"""`rigctl fit --protocol`."""

import json
from pathlib import Path

from rigctl.errors import Failure
from rigctl.pipeline.fitting import fit_by_protocol, for_participant
from rigctl.protocol.analysis.methods import SubjectAnatomy
from rigctl.protocol.bundled import find_protocol
from rigctl.storage.folder import require_free
from rigctl.storage.writing import FORMAT, write_json
from rigctl.views.report import write_methods_report

from .output import complain, progress_bars, say
from .participant import place_words


def run_methods(
    average: Path,
    protocol: str,
    condition: str | None,
    origin: tuple[float, float, float] | None,
    noise: str | None,
    side: str | None,
    out: Path | None,
    as_json: bool,
    participant: SubjectAnatomy,
) -> None:
    if out:
        require_free(out)
    chosen = for_participant(find_protocol(protocol), participant)
    with progress_bars() as progress:
        findings = fit_by_protocol(average, chosen, condition, origin, noise, side, progress)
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
            say(f"  {place_words(s)}")
    for warning in findings.warnings:
        complain(f"Warning: {warning}")
    if all(found == {"sources": []} for found in conditions.values()) and findings.warnings:
        raise Failure("No method gave a result.")
    if out:
        out.mkdir(parents=True, exist_ok=True)
        findings.write(out)
        write_json(
            out / "results.json", {"format": FORMAT, "conditions": conditions, "warnings": findings.warnings}
        )
        write_methods_report(out, average.name, findings)
        complain(f"Open {out / 'report.html'}")
