"""Means, paired tests and repeated-measures tests of the components, and their habituation."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rigctl.pipeline.methods.habituation import decay_row
from rigctl.pipeline.methods.peaks import GFP
from rigctl.protocol.analysis.comparisons import Comparisons
from rigctl.protocol.protocol import split_condition
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import FEWEST_BINS, Decay, DecayScores, decay_scores, fit_decay
from rigctl_analysis.stats import (
    FEWEST_PARTICIPANTS,
    Bounds,
    holm,
    paired_test,
    repeated_measures,
    tau_interval,
    tau_ratio_interval,
)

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


def paired_tests(comparisons: Comparisons, components: Rows, interactions: Rows) -> Rows:
    """`p_holm` is corrected for all rows of the table."""
    table = []
    for labels, first, second in (*_differences(comparisons, components), *_interactions(interactions)):
        if len(first) >= FEWEST_PARTICIPANTS:
            means = {"n": len(first), "first": float(first.mean()), "second": float(second.mean())}
            table.append(labels | means | paired_test(first, second, comparisons.group.confidence)._asdict())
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
    block, stimulus = split_condition(condition)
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


def _differences(comparisons: Comparisons, components: Rows) -> Iterator[tuple[dict[str, Any], Array, Array]]:
    """Each side is the mean of its conditions' own peaks: a difference waveform has peaks even in noise."""
    conditions = list(dict.fromkeys(row["condition"] for row in components))
    for title, contrast in comparisons.contrasts.items():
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


class _Course(NamedTuple):
    """The time course of a weighted mean of conditions."""

    times: Array
    values: Array  # (participant, bin)
    trials: Array  # effective

    def decay(self) -> Decay:
        return fit_decay(self.times, self.values.mean(axis=0), self.trials)

    def scores(self) -> DecayScores:
        return decay_scores(self.times, self.values, self.trials)


def habituation_table(comparisons: Comparisons, minutes: Rows) -> Rows:
    """Exponentials fitted to the group's mean of each minute, as one person's minutes are too noisy."""
    table = []
    for (condition, *labels), rows in grouped(minutes, "condition", *MEASURED).items():
        for course in _courses(rows, {condition: 1.0}):
            low, high = _interval(comparisons, course)
            table.append(
                {"condition": condition, **dict(zip(MEASURED, labels, strict=True)), "n": len(course.values)}
                | decay_row(course.decay())
                | {"tau_low_min": low, "tau_high_min": high}
            )
    return table


def habituation_contrasts(comparisons: Comparisons, minutes: Rows) -> Rows:
    """The two time constants of each difference, and a paired interval of their ratio."""
    conditions, table = list(dict.fromkeys(row["condition"] for row in minutes)), []
    for title, contrast in comparisons.contrasts.items():
        if contrast.together or not (sides := contrast.sides(conditions)):
            continue
        for (component, name, _), rows in grouped([*minutes, *_over_waveforms(minutes)], *MEASURED).items():
            if not (courses := _courses(rows, *sides)):
                continue
            first, second = (course.decay() for course in courses)
            count = len(courses[0].values)
            low, high = _interval(comparisons, *courses)
            table.append(
                {"contrast": title, "component": component, "waveform": name, "n": count}
                | {"first_tau_min": first.tau, "second_tau_min": second.tau, "ratio": first.tau / second.tau}
                | {"low": low, "high": high, "determined": first.determined and second.determined}
            )
    return table


def _over_waveforms(minutes: Rows) -> Iterator[dict[str, Any]]:
    """The mean of a component's waveforms, such as both SII, which pins a time constant down better."""
    for rows in grouped(minutes, "participant", "condition", "component", "unit", "bin").values():
        if len(rows) > 1:
            name, amplitudes = " & ".join(row["waveform"] for row in rows), [row["amplitude"] for row in rows]
            yield rows[0] | {"waveform": name, "amplitude": float(np.mean(amplitudes))}


def _courses(rows: Rows, *sides: Mapping[str, float]) -> list[_Course]:
    """Over the bins that most participants have, of the participants who have all of these."""
    names = [name for side in sides for name in side]
    counts, people = (
        Counter((row["condition"], row["bin"]) for row in rows),
        len(grouped(rows, "participant")),
    )
    bins = [b for b in sorted({row["bin"] for row in rows}) if all(counts[n, b] > people / 2 for n in names)]
    cells = [(name, number) for name in names for number in bins]
    times, values, trials = (
        complete_cases(rows, ("condition", "bin"), cells, key) for key in ("time_min", "amplitude", "trials")
    )
    if len(bins) < FEWEST_BINS or not len(values):
        return []
    times, values, trials = (table.reshape(-1, len(names), len(bins)) for table in (times, values, trials))
    vectors = (_vector(side, names) for side in sides)
    return [
        _Course((v @ times).mean(axis=0), v @ values, 1 / (v**2 @ (1 / trials)).mean(axis=0)) for v in vectors
    ]


def _interval(comparisons: Comparisons, first: _Course, second: _Course | None = None) -> Bounds:
    """Of the first tau, or of its ratio to the second."""
    if len(first.values) < FEWEST_PARTICIPANTS:
        return None, None
    if second is None:
        return tau_interval(first.scores(), comparisons.group.confidence)
    return tau_ratio_interval(first.scores(), second.scores(), comparisons.group.confidence)
