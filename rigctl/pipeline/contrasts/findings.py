"""What the comparison of one session's conditions found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rigctl.storage.writing import Rows, write_table
from rigctl_analysis.arrays import Array

from .minutes import FILE, TimeBin, write_bins

_TABLES = ("pooled_sources", "components", "interactions", "minutes", "habituation")
FILES = (FILE, *(f"{name}.tsv" for name in _TABLES))


@dataclass(kw_only=True)
class ComparisonResults:
    """Waveforms and amplitudes are in `units`. docs/studies.md describes the tables."""

    times: Array = field(default_factory=lambda: np.empty(0))
    units: dict[str, str] = field(default_factory=dict)
    waveforms: dict[str, dict[str, Array]] = field(default_factory=dict)  # by condition or contrast, and name
    parts: dict[str, list[str]] = field(default_factory=dict)  # the conditions of each contrast
    pooled_sources: Rows = field(default_factory=list)
    components: Rows = field(default_factory=list)
    interactions: Rows = field(default_factory=list)
    minutes: Rows = field(default_factory=list)
    habituation: Rows = field(default_factory=list)
    minute_averages: list[TimeBin] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        return {name: rows for name in _TABLES if name != "minutes" and (rows := getattr(self, name))}

    def write(self, folder: Path) -> None:
        for name in _TABLES:
            if rows := getattr(self, name):
                write_table(folder / f"{name}.tsv", rows)
        if self.minute_averages:
            write_bins(folder, self.minute_averages)
