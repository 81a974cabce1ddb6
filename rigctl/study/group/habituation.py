"""Exponentials fitted to the group's mean of each minute, as one person's minutes are too noisy."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rigctl.pipeline.contrasts.comparison import decay_row
from rigctl.protocol.analysis.comparisons import Comparisons
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import FEWEST_BINS, Decay, fit_decay
from rigctl_analysis.stats import resampled_decay_times

from .statistics import MEASURED, complete_cases

_FEWEST_DRAWN = 6  # from fewer participants, a percentile interval is far too narrow


class _Course(NamedTuple):
    """Of a weighted mean of conditions."""

    times: Array
    values: Array  # (participant, bin)
    trials: Array  # effective

    def decay(self) -> Decay:
        return fit_decay(self.times, self.values.mean(axis=0), self.trials)

    def taus(self, study: Comparisons) -> Array:
        return resampled_decay_times(self.times, self.values, self.trials, study.group.resamples)


def habituation_table(study: Comparisons, minutes: Rows) -> Rows:
    table = []
    for (condition, *labels), rows in grouped(minutes, "condition", *MEASURED).items():
        for course in _courses(rows, {condition: 1.0}):
            low, high = _interval(course.taus(study), study, len(course.values))
            table.append(
                {"condition": condition, **dict(zip(MEASURED, labels, strict=True)), "n": len(course.values)}
                | decay_row(course.decay())
                | {"tau_low_min": low, "tau_high_min": high}
            )
    return table


def habituation_contrasts(study: Comparisons, minutes: Rows) -> Rows:
    """The two time constants of each difference, and a paired bootstrap interval of their ratio."""
    conditions, table = list(dict.fromkeys(row["condition"] for row in minutes)), []
    for title, contrast in study.contrasts.items():
        if contrast.together or not (sides := contrast.sides(conditions)):
            continue
        for (component, name, _), rows in grouped([*minutes, *_over_waveforms(minutes)], *MEASURED).items():
            if not (courses := _courses(rows, *sides)):
                continue
            first, second = (course.decay() for course in courses)
            count = len(courses[0].values)
            low, high = _interval(courses[0].taus(study) / courses[1].taus(study), study, count)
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
    vectors = (np.array([side.get(name, 0.0) for name in names]) for side in sides)
    return [
        _Course((v @ times).mean(axis=0), v @ values, 1 / (v**2 @ (1 / trials)).mean(axis=0)) for v in vectors
    ]


def _interval(draws: Array, study: Comparisons, participants: int) -> tuple[float | None, float | None]:
    if participants < _FEWEST_DRAWN:
        return None, None
    tail = (1 - study.group.confidence) / 2
    low, high = np.quantile(draws, [tail, 1 - tail])
    return float(low), float(high)
