"""Writes results as MNE files and JSON."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mne

from rigctl.acquisition.description import is_simulated
from rigctl.storage.writing import FORMAT, write_json

from .contrasts import FILES as STUDY_FILES
from .methods import FILES as METHOD_FILES
from .results import Results

PATTERNS = (
    "average-ave.fif",
    "contrasts-ave.fif",
    "noise-cov.fif",
    "results.json",
    "report.html",
    *METHOD_FILES,
    *STUDY_FILES,
)


def write_results(results: Results, folder: Path, warnings: Iterable[str] = ()) -> None:
    evokeds = results.evokeds()
    if evokeds:
        mne.write_evokeds(folder / "average-ave.fif", evokeds, overwrite=True, verbose="error")
    if results.covariance:
        results.covariance.save(folder / "noise-cov.fif", overwrite=True, verbose="error")
    if contrasts := results.evokeds(contrasts=True):
        mne.write_evokeds(folder / "contrasts-ave.fif", contrasts, overwrite=True, verbose="error")
    if results.findings:
        results.findings.write(folder)
    if results.study:
        results.study.write(folder)
    sphere = results.overview.sphere
    content = {
        "format": FORMAT,
        "simulated": is_simulated(results.info),
        "conditions": {name: _condition(results, name) for name in results.conditions},
        "bad_channels": list(results.overview.bad_channels),
        "sphere": sphere and {
            "origin_mm": [round(value * 1e3, 2) for value in sphere.origin],
            "radius_mm": round(sphere.radius * 1e3, 2),
            "basis": sphere.basis,
            "approximate": sphere.approximate,
        },
        **(results.study.as_json() if results.study else {}),
        "alarms": sorted({alarm.kind for alarm in results.overview.alarms}),
        "warnings": results.warnings(warnings),
    }  # fmt: skip
    write_json(folder / "results.json", content)


def _condition(results: Results, name: str) -> dict[str, Any]:
    condition = results.conditions[name]
    rejected: Counter[str] = Counter()
    for (owner, reason, _), count in results.overview.rejections.items():
        rejected[reason] += count * (owner == name)
    return {
        "presented": condition.presented,
        "accepted": condition.accepted,
        "rejected": dict(+rejected),
        "snr": condition.check.snr and round(condition.check.snr, 3),
        "dipole": condition.check.dipole and condition.check.dipole.as_json(),
        "dipole_above_noise": bool(condition.check.is_clear),
        **(results.findings.as_json(name) if results.findings else {}),
    }
