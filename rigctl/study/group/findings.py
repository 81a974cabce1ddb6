"""What a group shows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rigctl.protocol.protocol import Protocol
from rigctl.storage.writing import Rows, write_table
from rigctl_analysis.arrays import Array

Waveforms = dict[str, dict[str, Array]]  # by condition or contrast, and name


@dataclass(kw_only=True)
class GroupFindings:
    """docs/studies.md describes the tables."""

    protocol: Protocol
    times: Array
    units: dict[str, str]
    parts: dict[str, list[str]]  # the conditions of each contrast
    individual: dict[str, Waveforms]  # by participant
    means: Waveforms = field(default_factory=dict)
    bands: Waveforms = field(default_factory=dict)  # each as (low and high, time)
    tables: dict[str, Rows] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # why, by source
    warnings: list[str] = field(default_factory=list)

    @property
    def simulated(self) -> list[str]:
        return [row["participant"] for row in self.tables["participants"] if row["simulated"]]

    def write(self, out: Path) -> None:
        """A table that has no rows has no file, not even that of an earlier run."""
        simulated = set(self.simulated)
        waveforms = {"waveforms": list(self._waveform_rows()), "grand_averages": list(self._mean_rows())}
        for name, rows in (self.tables | waveforms).items():
            for row in rows:
                row["simulated"] = (
                    row["participant"] in simulated if "participant" in row else bool(simulated)
                )
            if rows:
                write_table(out / f"{name}.tsv", rows)
            else:
                (out / f"{name}.tsv").unlink(missing_ok=True)

    def _waveform_rows(self) -> Iterator[dict[str, Any]]:
        for participant, conditions in self.individual.items():
            for condition, waveforms in conditions.items():
                for name, waveform in waveforms.items():
                    labels = {"participant": participant, **self._labels(condition, name)}
                    yield from (labels | row for row in self._by_time(amplitude=waveform))

    def _mean_rows(self) -> Iterator[dict[str, Any]]:
        for condition, waveforms in self.means.items():
            for name, mean in waveforms.items():
                low, high = self.bands.get(condition, {}).get(name, np.full((2, len(mean)), np.nan))
                labels = self._labels(condition, name)
                yield from (labels | row for row in self._by_time(mean=mean, low=low, high=high))

    def _labels(self, condition: str, name: str) -> dict[str, Any]:
        return {"condition": condition, "waveform": name, "unit": self.units[name]}

    def _by_time(self, **columns: Array) -> Iterator[dict[str, Any]]:
        for values in np.column_stack([self.times * 1e3, *columns.values()]).tolist():
            yield dict(zip(("time_ms", *columns), values, strict=True))
