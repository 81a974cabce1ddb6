"""From each participant's findings to the group's."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from rigctl.pipeline.contrasts import ComparisonResults
from rigctl.pipeline.contrasts.comparison import position_row
from rigctl.pipeline.contrasts.pools import GroupSeeds
from rigctl.protocol.protocol import Protocol
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.stats import FEWEST_PARTICIPANTS

from .averages import means_and_bands, on_common_times
from .findings import GroupFindings
from .habituation import habituation_contrasts, habituation_table
from .participant import Analysed
from .statistics import MEASURED, anova_table, has_unequal_floors, mean_table, paired_tests

_POSITION = ("x_mm", "y_mm", "z_mm")


def combine(
    protocol: Protocol,
    analysed: Mapping[str, Analysed],
    people: Mapping[str, ComparisonResults],
    guide: GroupSeeds,
) -> GroupFindings:
    study = protocol.analysis
    assert study
    components, interactions, minutes, sources = (
        [{"participant": person, **row} for person, own in people.items() for row in getattr(own, name)]
        for name in ("components", "interactions", "minutes", "pooled_sources")
    )
    dipoles = [row for person in people for row in _dipoles(person, analysed[person].results)]
    by_measure = [row for rows in grouped(components, *MEASURED).values() for row in rows]
    times, individual = on_common_times(people)
    means, bands = means_and_bands(individual, study.group)
    tables: dict[str, Rows] = {
        "participants": [
            _participant(person, analysed[person].results, study.contrasts) for person in people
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
        "paired_tests": paired_tests(study, components, interactions),
        "anova": anova_table(components),
        "minutes": minutes,
        "minute_means": mean_table(minutes, ("condition", *MEASURED, "bin"), ("time_min", "amplitude")),
        "habituation": habituation_table(study, minutes),
        "habituation_contrasts": habituation_contrasts(study, minutes),
        "pooled_sources": sources,
        "pooled_source_means": [
            row | _seeding(guide, row["pool"], row["source"], row["source"] in study.group.seed)
            for row in mean_table(sources, ("pool", "source"), _POSITION)
        ],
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
    conditions = [c for name, c in results["conditions"].items() if name not in contrasts]
    return {
        "participant": person,
        "presented": sum(condition["presented"] for condition in conditions),
        "accepted": sum(condition["accepted"] for condition in conditions),
        "bad_channels": ", ".join(results["bad_channels"]) or None,
        "simulated": results["simulated"],
    }


def _dipoles(person: str, results: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Those fitted to each condition alone, which show whether a source moves between conditions."""
    for name, condition in results["conditions"].items():
        for dipole in filter(None, [condition["dipole"], *condition.get("sources", ())]):
            yield {
                "participant": person,
                "condition": name,
                "source": dipole.get("name", "dipole"),
                **position_row(dipole["position_mm"]),
                **{key: dipole[key] for key in ("latency_ms", "moment_nAm", "gof_percent")},
                "above_noise": None if "name" in dipole else condition.get("dipole_above_noise"),
            }


def _seeding(guide: GroupSeeds, pool: str, source: str, is_wanted: bool) -> dict[str, Any]:
    landmark = guide.get(pool, {}).get(source)
    return {"seeded_from": landmark.fits if landmark and is_wanted else None}


def _warnings(found: GroupFindings) -> Iterator[str]:
    assert found.protocol.analysis
    if (size := len(found.individual)) < FEWEST_PARTICIPANTS:
        yield f"Intervals and tests need {FEWEST_PARTICIPANTS} participants, and the group has {size}."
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
    for warning, names in owners.items():
        yield f"{'All' if len(names) == len(people) > 1 else ', '.join(names)}: {warning}"
