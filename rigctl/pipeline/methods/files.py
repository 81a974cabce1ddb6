"""Writes findings as .dip and TSV files."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from rigctl.storage.writing import write_rows, write_table
from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import as_mne

from .finding import MOMENT, Finding, NamedPeak
from .head_file import HEAD_FILE

FILES = (HEAD_FILE, "sources/*.dip", "sources/*.tsv", "sources/*-ave.fif")
FAINTEST = 0.001  # of a tomogram's largest current: positions that never reach it are not listed


def write_files(conditions: Mapping[str, Finding], folder: Path) -> None:
    def path(name: str) -> Path:
        (folder / "sources").mkdir(exist_ok=True)
        return folder / "sources" / name

    for stem, found in zip(_stems(conditions), conditions.values(), strict=True):
        for method, fit in found.fits.items():
            dipoles = as_mne([source.dipole for source in fit.sources.values()], " ".join(fit.sources))
            dipoles.save(path(f"{stem}-{method}.dip"), overwrite=True, verbose="error")
        if columns := dict(_columns(found)):
            values = np.column_stack([found.times * 1e3, *columns.values()])
            write_rows(path(f"{stem}-waveforms.tsv"), ["time_ms", *columns], values.tolist())
        if found.located and found.located.target:
            write_table(path(f"{stem}-target.tsv"), found.located.target)
        if tomogram := found.tomogram:
            active = tomogram.moments.max(axis=1) > FAINTEST * tomogram.moments.max()
            header = ["x_mm", "y_mm", "z_mm", *(f"nAm_at_{time * 1e3:.5g}ms" for time in tomogram.times)]
            values = np.hstack([tomogram.positions * 1e3, tomogram.moments * MOMENT.scale])[active]
            write_rows(path(f"{stem}-tomography.tsv"), header, values.tolist())
        if found.tms:
            found.tms.cleaned.save(path(f"{stem}-cleaned-ave.fif"), overwrite=True, verbose="error")
    rows = [
        {"condition": name} | peak_row(peak) for name, found in conditions.items() for peak in found.peaks
    ]
    if rows:
        write_table(path("peaks.tsv"), rows)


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
    for fit in found.fits.values():
        for label, waveform in fit.named_waveforms().items():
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
