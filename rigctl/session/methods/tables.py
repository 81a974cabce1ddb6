"""Writes findings as .dip and TSV files."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from rigctl_analysis.dipole.result import as_mne
from rigctl_analysis.forward.numerics import Array

from .finding import MOMENT, Finding, NamedPeak

FILES = ("sources/*.dip", "sources/*.tsv", "sources/*-ave.fif")
FAINTEST = 0.001  # of a tomogram's largest current: positions that never reach it are not listed


def write_files(conditions: Mapping[str, Finding], folder: Path) -> None:
    folder = folder / "sources"
    for stem, found in zip(_stems(conditions), conditions.values(), strict=True):
        fits = {"sources": found.fit, "scan": found.scan and found.scan.fit, "music": found.music}
        for kind, fit in fits.items():
            if fit:
                folder.mkdir(exist_ok=True)
                dipoles = as_mne([source.dipole for source in fit.sources.values()], " ".join(fit.sources))
                dipoles.save(folder / f"{stem}-{kind}.dip", overwrite=True, verbose="error")
        if columns := dict(_columns(found)):
            values = np.column_stack([found.times * 1e3, *columns.values()])
            _write(folder / f"{stem}-waveforms.tsv", ["time_ms", *columns], values.tolist())
        if found.located and (target := found.located.target):
            _write(folder / f"{stem}-target.tsv", map(str, target[0]), target[1:])
        if tomogram := found.tomogram:
            active = tomogram.moments.max(axis=1) > FAINTEST * tomogram.moments.max()
            header = ["x_mm", "y_mm", "z_mm", *(f"nAm_at_{time * 1e3:.5g}ms" for time in tomogram.times)]
            values = np.hstack([tomogram.positions * 1e3, tomogram.moments * MOMENT.scale])[active]
            _write(folder / f"{stem}-tomography.tsv", header, values.tolist())
        if found.tms:
            folder.mkdir(exist_ok=True)
            found.tms.cleaned.save(folder / f"{stem}-cleaned-ave.fif", overwrite=True, verbose="error")
    rows = [
        {"condition": name} | peak_row(peak) for name, found in conditions.items() for peak in found.peaks
    ]
    if rows:
        _write(folder / "peaks.tsv", rows[0], (row.values() for row in rows))


def peak_row(named: NamedPeak) -> dict[str, str | float]:
    return {
        "name": named.name,
        "of": named.of,
        "method": named.method,
        "latency_ms": named.peak.latency * 1e3,
        "amplitude": named.peak.amplitude * named.unit.scale,
        "unit": named.unit.name,
    }


def _columns(found: Finding) -> Iterator[tuple[str, Array]]:
    for fit in (found.fit, found.scan and found.scan.fit, found.music):
        for label, waveform in (fit.named_waveforms() if fit else {}).items():
            yield f"{label}_{MOMENT.name}", waveform * MOMENT.scale
    if found.fit:
        yield "whitened_gfp", found.fit.field_power
        yield "residual_variance_percent", found.fit.residual_variance * 100
    if virtual := found.virtual:
        unit = virtual.unit.name.replace("µ", "u").replace("/", "_per_")
        for index, (label, band) in enumerate(virtual.bands.items()):
            prefix = f"virtual_{label.replace('–', '-').replace(' ', '')}" if index else "virtual"
            yield f"{prefix}_{unit}", band.average * virtual.unit.scale
            if band.snr is not None and band.synchronisation is not None:
                yield f"{prefix}_snr", band.snr
                yield f"{prefix}_synchronisation", band.synchronisation


def _stems(names: Iterable[str]) -> list[str]:
    """Safe on every system, and distinct even where letter case is not."""
    stems: dict[str, str] = {}
    for name in names:
        stem = plain = re.sub(r"[^\w+-]+", "_", name).strip("_-")[:60] or "condition"
        number = 1
        while stem.casefold() in stems:
            stem = f"{plain}_{(number := number + 1)}"
        stems[stem.casefold()] = stem
    return list(stems.values())


def _write(path: Path, header: Iterable[str], rows: Iterable[Iterable[str | float]]) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(header)
        writer.writerows([cell if isinstance(cell, str) else f"{cell:.7g}" for cell in row] for row in rows)
