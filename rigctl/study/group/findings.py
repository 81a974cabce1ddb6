"""What a group shows, from each participant's findings: its grand averages and its tables."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.interpolate import CubicSpline

from rigctl.pipeline.methods.comparisons import ComparisonResults, GroupSeeds, position_row
from rigctl.protocol.analysis.comparisons import Group
from rigctl.protocol.protocol import Protocol
from rigctl.storage import names
from rigctl.storage.writing import Rows, grouped, write_table
from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import is_named
from rigctl_analysis.stats import FEWEST_PARTICIPANTS, bca_band, t_band

from .participant import Analysed, read_averages
from .statistics import (
    MEASURED,
    anova_table,
    habituation_contrasts,
    habituation_table,
    has_unequal_floors,
    mean_table,
    paired_tests,
)

_POSITION = ("x_mm", "y_mm", "z_mm")
Waveforms = dict[str, dict[str, Array]]  # by condition or contrast, and name


@dataclass(kw_only=True)
class GroupFindings:
    """docs/studies.md describes the tables."""

    protocol: Protocol
    times: Array
    units: dict[str, str]
    parts: dict[str, list[str]]  # the conditions of each contrast
    individual: dict[str, Waveforms]  # by participant
    means: Waveforms
    bands: Waveforms  # each as (low and high, time)
    tables: dict[str, Rows]
    evokeds: list[mne.Evoked] = field(default_factory=list)  # the grand averages at the sensors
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
                    for row in self._by_time(condition, name, amplitude=waveform):
                        yield {"participant": participant, **row}

    def _mean_rows(self) -> Iterator[dict[str, Any]]:
        for condition, waveforms in self.means.items():
            for name, mean in waveforms.items():
                low, high = self.bands.get(condition, {}).get(name, np.full((2, len(mean)), np.nan))
                yield from self._by_time(condition, name, mean=mean, low=low, high=high)

    def _by_time(self, condition: str, name: str, **columns: Array) -> Iterator[dict[str, Any]]:
        labels = {"condition": condition, "waveform": name, "unit": self.units[name]}
        for values in np.column_stack([self.times * 1e3, *columns.values()]).tolist():
            yield labels | dict(zip(("time_ms", *columns), values, strict=True))


def _on_common_times(people: Mapping[str, ComparisonResults]) -> tuple[Array, dict[str, Waveforms]]:
    """Resamples the waveforms at the lowest sampling rate, within the epoch that all have."""
    times = min((own.times for own in people.values()), key=lambda times: -(times[1] - times[0]))
    for own in people.values():
        times = times[(times > own.times[0] - 1e-6) & (times < own.times[-1] + 1e-6)]
    return times, {
        person: {
            condition: {name: CubicSpline(own.times, waveform)(times) for name, waveform in named.items()}
            for condition, named in own.waveforms.items()
        }
        for person, own in people.items()
    }


def _means_and_bands(individual: Mapping[str, Waveforms], group: Group) -> tuple[Waveforms, Waveforms]:
    """Every participant counts the same, whatever their number of trials."""
    stacks: dict[tuple[str, str], list[Array]] = defaultdict(list)
    for conditions in individual.values():
        for condition, named in conditions.items():
            for name, waveform in named.items():
                stacks[condition, name].append(waveform)
    means: Waveforms = {}
    bands: Waveforms = {}
    for (condition, name), stack in stacks.items():
        means.setdefault(condition, {})[name] = np.mean(stack, axis=0)
        if len(stack) >= FEWEST_PARTICIPANTS:
            bands.setdefault(condition, {})[name] = (
                bca_band(np.array(stack), group.confidence, group.resamples)
                if group.bands == "bca"
                else t_band(np.array(stack), group.confidence)
            )
    return means, bands


def sensor_averages(folders: Iterable[Path]) -> list[mne.Evoked]:
    """Each channel over those in whom it is good. Nothing, if channels or times differ between people."""
    totals: dict[str, mne.Evoked] = {}
    counts: dict[str, Array] = {}
    for evoked in (evoked for folder in folders for evoked in read_averages(folder)):
        if (name := evoked.comment) not in totals:
            totals[name], counts[name] = evoked.copy(), np.zeros((len(evoked.data), 1))
            totals[name].data[:], totals[name].nave = 0, 0
        total = totals[name]
        if evoked.ch_names != total.ch_names or not np.array_equal(evoked.times, total.times):
            return []
        good = ~np.isin(evoked.ch_names, evoked.info["bads"])
        total.data[good] += evoked.data[good]
        counts[name][good] += 1
        total.nave += 1
    for name, total in totals.items():
        total.data /= np.maximum(counts[name], 1)
        total.info["bads"] = np.array(total.ch_names)[counts[name][:, 0] == 0].tolist()
    return list(totals.values())


def combine(
    protocol: Protocol,
    analysed: Mapping[str, Analysed],
    people: Mapping[str, ComparisonResults],
    seeds: GroupSeeds,
) -> GroupFindings:
    comparisons = protocol.analysis
    assert comparisons
    components, interactions, minutes, sources = (
        [{"participant": person, **row} for person, own in people.items() for row in getattr(own, name)]
        for name in ("components", "interactions", "minutes", "pooled_sources")
    )
    sources = [row for row in sources if is_named(row["source"])]  # the others differ from person to person
    dipoles = [row for person in people for row in _dipoles(person, analysed[person].results)]
    by_measure = [row for rows in grouped(components, *MEASURED).values() for row in rows]
    further = protocol.selections()  # they share trials with the other conditions
    times, individual = _on_common_times(people)
    means, bands = _means_and_bands(individual, comparisons.group)
    tables: dict[str, Rows] = {
        "participants": [
            _participant(person, analysed[person].results, comparisons.contrasts) for person in people
        ],
        "components": components,
        "component_means": mean_table(by_measure, (*MEASURED, "condition"), ("latency_ms", "amplitude")),
        "interactions": interactions,
        "interaction_means": [
            row
            | {"ratio": row["interaction"] / row["separate"]}  # of the means: a small sum makes a wild ratio
            for row in mean_table(
                interactions, ("contrast", *MEASURED), ("separate", "together", "interaction")
            )
        ],
        "paired_tests": paired_tests(comparisons, components, interactions),
        "anova": anova_table([row for row in components if row["condition"] not in further]),
        "minutes": minutes,
        "minute_means": mean_table(minutes, ("condition", *MEASURED, "bin"), ("time_min", "amplitude")),
        "habituation": habituation_table(comparisons, minutes),
        "habituation_contrasts": habituation_contrasts(comparisons, minutes),
        "pooled_sources": sources,
        "pooled_source_means": [
            row | _seeding(seeds, row["pool"], row["source"], row["source"] in comparisons.group.seed)
            for row in mean_table(sources, ("pool", "source"), _POSITION)
        ],
        **{
            table: [
                {"participant": name, **row}
                for name in people
                for row in analysed[name].results.get(table, ())
            ]
            for table in names.PARADIGMS
            if table != "clusters"
        },
        "dipoles": dipoles,
        "dipole_means": mean_table(
            [row for row in dipoles if row["above_noise"] is not False],
            ("source", "condition"),
            ("latency_ms", *_POSITION, "moment_nAm"),
        ),
    }
    found = GroupFindings(
        protocol=protocol,
        times=times,
        units={name: unit for own in people.values() for name, unit in own.units.items()},
        parts={title: parts for own in people.values() for title, parts in own.parts.items()},
        individual=individual,
        means=means,
        bands=bands,
        tables=tables,
    )
    found.warnings = [*_warnings(found), *_shared_warnings(analysed, people)]
    return found


def _participant(person: str, results: dict[str, Any], contrasts: Collection[str]) -> dict[str, Any]:
    conditions = [
        c for name, c in results["conditions"].items() if name not in contrasts and not c.get("further")
    ]
    return {
        "participant": person,
        "presented": sum(condition["presented"] for condition in conditions),
        "accepted": sum(condition["accepted"] for condition in conditions),
        "verdict": results.get("verdict", {}).get("grade"),
        "bad_channels": ", ".join(results["bad_channels"]) or None,
        "simulated": results["simulated"],
    }


def _dipoles(person: str, results: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The dipoles fitted to each condition alone, which show whether a source moves between conditions."""
    for name, condition in results["conditions"].items():
        own = [s for s in condition.get("sources", ()) if is_named(s["name"]) and not s.get("pooled")]
        for dipole in filter(None, [condition["dipole"], *own]):
            yield {
                "participant": person,
                "condition": name,
                "source": dipole.get("name", "dipole"),
                **position_row(dipole["position_mm"]),
                **{key: dipole[key] for key in ("latency_ms", "moment_nAm", "gof_percent")},
                "above_noise": None if "name" in dipole else condition.get("dipole_above_noise"),
            }


def _seeding(seeds: GroupSeeds, pool: str, source: str, is_wanted: bool) -> dict[str, Any]:
    seed = seeds.get(pool, {}).get(source)
    return {"seeded_from": seed.fits if seed and is_wanted else None}


def _warnings(found: GroupFindings) -> Iterator[str]:
    assert found.protocol.analysis
    if (size := len(found.individual)) < FEWEST_PARTICIPANTS:
        yield f"Intervals and tests need {FEWEST_PARTICIPANTS} participants, and the group has {size}."
    group = found.protocol.analysis.group
    if "resamples" in group.model_fields_set and group.bands != "bca":
        yield 'group.resamples has no effect, as the bands are t intervals. It serves bands = "bca".'
    if 0 < len(found.simulated) < size:
        yield f"Simulated participants are mixed with real ones: {', '.join(found.simulated)}."
    if has_unequal_floors(found.tables["components"]):
        yield (
            "Field power is higher where trials are fewer, even with no response. "
            "Its amplitude is not tested between such conditions: "
            "name sources or channels under [analysis.components]."
        )
    seeded = {row["source"] for row in found.tables["pooled_source_means"] if row["seeded_from"]}
    if missing := [name for name in found.protocol.analysis.group.seed if name not in seeded]:
        yield f"Not seeded, as no participant has a stable fit of that name: {', '.join(missing)}."
    for component, count in Counter(
        r["component"] for r in found.tables["components"] if not r["is_peak"]
    ).items():
        yield f"In {count} of the waveforms {component} has no peak, and was read at the edge of its window."


def _shared_warnings(
    analysed: Mapping[str, Analysed], people: Mapping[str, ComparisonResults]
) -> Iterator[str]:
    owners: dict[str, list[str]] = {}
    for person, own in people.items():
        for warning in dict.fromkeys([*analysed[person].results["warnings"], *own.warnings]):
            owners.setdefault(warning, []).append(person)
    for warning, own_names in owners.items():
        yield f"{'All' if len(own_names) == len(people) > 1 else ', '.join(own_names)}: {warning}"
