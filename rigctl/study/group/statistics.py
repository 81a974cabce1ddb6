"""Means, paired tests and repeated-measures tests of the participants' components."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rigctl.pipeline.contrasts.lens import GFP
from rigctl.protocol.analysis.comparisons import Comparisons
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.stats import FEWEST_PARTICIPANTS, holm, paired_test, repeated_measures

MEASURED = ("component", "waveform", "unit")
_UNEQUAL_NOISE = 1.12  # as from a quarter more trials


def mean_table(rows: Rows, keys: Sequence[str], measures: Sequence[str]) -> Rows:
    """A mean and a standard deviation for each measure."""
    table = []
    for labels, members in grouped(rows, *keys).items():
        row: dict[str, Any] = {**dict(zip(keys, labels, strict=True)), "n": len(members)}
        for measure in measures:
            values = [member[measure] for member in members if member[measure] is not None]
            row[measure] = float(np.mean(values)) if values else None
            row[f"{measure}_sd"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
        table.append(row)
    return table


def complete_cases(rows: Rows, keys: Sequence[str], cells: Sequence[tuple[Any, ...]], measure: str) -> Array:
    """As (participant, cell), of the participants who have every cell."""
    people = (
        {tuple(row[key] for key in keys): row[measure] for row in own}
        for own in grouped(rows, "participant").values()
    )
    whole = [[values[cell] for cell in cells] for values in people if values.keys() >= set(cells)]
    return np.array(whole, dtype=float).reshape(len(whole), len(cells))


def paired_tests(study: Comparisons, components: Rows, interactions: Rows) -> Rows:
    """`p_holm` is corrected for all rows of the table."""
    table = []
    for labels, first, second in (*_differences(study, components), *_interactions(interactions)):
        if len(first) >= FEWEST_PARTICIPANTS:
            means = {"n": len(first), "first": float(first.mean()), "second": float(second.mean())}
            table.append(labels | means | paired_test(first, second, study.group.confidence)._asdict())
    return [row | {"p_holm": p} for row, p in zip(table, holm([row["p"] for row in table]), strict=True)]


def has_unequal_floors(components: Rows, sides: Sequence[Mapping[str, float]] = ()) -> bool:
    """Whether field power differs by noise alone, between these sides or else between all conditions.

    It has a floor of noise that falls with the trials, so a rare stimulus would always seem the stronger.
    """
    floors = {
        condition: float(np.mean([row["trials"] ** -0.5 for row in rows]))
        for (condition,), rows in grouped(
            [r for r in components if r["waveform"] == GFP], "condition"
        ).items()
    }
    levels = [sum(w * floors.get(name, 0.0) for name, w in side.items()) for side in sides] or [
        *floors.values()
    ]
    return bool(floors) and max(levels) > _UNEQUAL_NOISE * min(levels)


def anova_table(components: Rows) -> Rows:
    """For each waveform, and for a component's waveforms together with the waveform as a factor."""
    rows = [row | _levels(row["condition"]) for row in components]
    table = []
    for (component, unit), together in grouped(rows, "component", "unit").items():
        sets = {name: own for (name,), own in grouped(together, "waveform").items()}
        for name, chosen in (sets | {" & ".join(sets): together}).items():
            factors, cells, shape = _design(chosen)
            for measure, shown in _measures(unit, has_unequal_floors(chosen)).items():
                values = complete_cases(chosen, factors, cells, measure)
                if factors and len(values) >= FEWEST_PARTICIPANTS:
                    labels = {"component": component, "waveform": name, **shown, "n": len(values)}
                    effects = repeated_measures(values.reshape(-1, *shape), factors)
                    table += [labels | effect._asdict() for effect in effects]
    return table


def _measures(unit: str, only_latency: bool = False) -> dict[str, dict[str, str]]:
    amplitude = {} if only_latency else {"amplitude": {"measure": "amplitude", "unit": unit}}
    return {**amplitude, "latency_ms": {"measure": "latency", "unit": "ms"}}


def _levels(condition: str) -> dict[str, str]:
    block, _, stimulus = condition.rpartition("/")
    return {"block": block, "stimulus": stimulus}


def _design(rows: Rows) -> tuple[list[str], list[tuple[Any, ...]], list[int]]:
    """Block and stimulus are two factors where every block has every stimulus, or else one."""
    levels = {
        key: sorted({row[key] for row in rows}) for key in ("block", "stimulus", "condition", "waveform")
    }
    is_crossed = len(levels["block"]) * len(levels["stimulus"]) == len(levels["condition"])
    candidates = ("block", "stimulus", "waveform") if is_crossed else ("condition", "waveform")
    factors = {key: levels[key] for key in candidates if len(levels[key]) > 1}
    return list(factors), list(itertools.product(*factors.values())), [len(v) for v in factors.values()]


def _differences(study: Comparisons, components: Rows) -> Iterator[tuple[dict[str, Any], Array, Array]]:
    """Each side is the mean of its conditions' own peaks: a difference waveform has peaks even in noise."""
    conditions = list(dict.fromkeys(row["condition"] for row in components))
    for title, contrast in study.contrasts.items():
        if contrast.together or not (sides := contrast.sides(conditions)):
            continue
        names = [*sides[0], *sides[1]]
        for (component, name, unit), rows in grouped(components, *MEASURED).items():
            for measure, shown in _measures(unit, has_unequal_floors(rows, sides)).items():
                values = complete_cases(rows, ["condition"], [(c,) for c in names], measure)
                first, second = (values @ _vector(side, names) for side in sides)
                yield {"contrast": title, "component": component, "waveform": name, **shown}, first, second


def _interactions(interactions: Rows) -> Iterator[tuple[dict[str, Any], Array, Array]]:
    for (title, component, name, unit), rows in grouped(interactions, "contrast", *MEASURED).items():
        if name == GFP:  # a sum of two averages has more noise than one
            continue
        labels = {"contrast": title, "component": component, "waveform": name, **_measures(unit)["amplitude"]}
        yield labels, np.array([row["separate"] for row in rows]), np.array([row["together"] for row in rows])


def _vector(weights: Mapping[str, float], names: Sequence[str]) -> Array:
    return np.array([weights.get(name, 0.0) for name in names])
