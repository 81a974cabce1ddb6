"""Reads the results off an averaging run, while it grows and at its end."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import mne
import numpy as np

from rigctl.protocol.analysis.comparisons import Comparisons
from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import effective_trials, weighted_sum

from .alarms import find_alarms, head_alarms
from .averaging import AveragingRun
from .components import measure_components
from .goals import time_to_goals
from .head import head_movement
from .idle import idle_limits
from .judging import find_reasons
from .notes import find_notes
from .paradigms.pairs import pair_rows
from .paradigms.steady_state import steady_state_rows
from .results import Condition, Overview, Results

_FOLLOWS_A_TRAIN = 1e-4  # a p that is strict enough for a look after every trial


def condition_names(current: AveragingRun) -> list[str]:
    return list(
        dict.fromkeys(
            [*current.labeller.conditions(), *current.labeller.sorter.selections, *current.averager.presented]
        )
    )


def summarise_condition(
    current: AveragingRun, name: str, sources: Mapping[str, Array] | None = None
) -> Condition:
    """`sources` has the weights on the channels of each waveform of the source model."""
    averager, analysis = current.averager, current.job.protocol.analysis
    assert analysis
    presented, accepted = averager.presented[name], averager.accepted[name]
    is_further = name in current.labeller.sorter.selections
    if not accepted:
        return Condition(name=name, presented=presented, is_further=is_further)
    average = averager.average(name)
    best = averager.best_channel(average)
    condition = Condition(
        name=name,
        presented=presented,
        accepted=accepted,
        average=average,
        halves=averager.halves(name, best) if accepted > 1 else None,
        best_channel=averager.info["ch_names"][best],
        check=current.check(name, average),
        components=tuple(measure_components(averager, analysis, name, average, sources or {})),
        is_further=is_further,
    )
    if any(row["p"] < _FOLLOWS_A_TRAIN for row in steady_state_rows(current, {name: condition})):
        return replace(condition, check=replace(condition.check, is_found=True))
    return condition


def contrast_conditions(comparisons: Comparisons, conditions: dict[str, Condition]) -> dict[str, Condition]:
    """Gives the contrasts whose parts all have an average. `conditions` also lists those with none yet."""
    plain = {name: condition for name, condition in conditions.items() if not condition.is_contrast}
    averages = {name: c.average for name, c in plain.items() if c.average is not None}
    found = {}
    for title, contrast in comparisons.contrasts.items():
        weights = contrast.weights(plain)
        if not weights or not weights.keys() <= averages.keys():
            continue
        parts = {name: plain[name] for name in weights}
        shared = [s for s in parts[min(parts)].sources if all(s in c.sources for c in parts.values())]
        trials = max(round(effective_trials(weights, {name: c.accepted for name, c in parts.items()})), 1)
        found[title] = Condition(
            name=title,
            presented=trials,
            accepted=trials,
            average=weighted_sum(weights, averages),
            sources={s: weighted_sum(weights, {n: c.sources[s] for n, c in parts.items()}) for s in shared},
            is_contrast=True,
        )
    return found


def overview_of(current: AveragingRun, conditions: dict[str, Condition], *, final: bool = False) -> Overview:
    averager, head = current.averager, head_movement(current)
    overview = Overview(
        settings=averager.settings,
        times=averager.layout.times,
        bad_channels=tuple(averager.bad_channels()),
        sphere=current.check.model.sphere if current.check.model else None,
        rejections=Counter((o.event.condition, o.reason, o.channel) for o in averager.outcomes if o.reason),
        alarms=(*find_alarms(current, conditions), *head_alarms(head, final=final)),
        notes=tuple(find_notes(current, final=final)),
        samples=averager.epocher.samples_seen,
        dipole_modality=current.check.model.modality if current.check.model else None,
        head=head,
        tables={
            "pairs": pair_rows(current, conditions, {}),
            "steady_state": steady_state_rows(current, conditions),
        },
    )
    return judged(overview, current, conditions, final=final)


def judged(
    overview: Overview, current: AveragingRun, conditions: dict[str, Condition], *, final: bool
) -> Overview:
    goals = time_to_goals(current, conditions)
    reasons = find_reasons(current, conditions, overview.alarms, overview.head, goals, final=final)
    return replace(overview, goals=goals, reasons=tuple(reasons))


def results_of(finished: AveragingRun) -> Results:
    finished.check.renew(exactly=True)
    conditions = {name: summarise_condition(finished, name) for name in condition_names(finished)}
    info, settings = finished.check.info, finished.averager.settings
    band = {
        "highpass": max(info["highpass"] or 0.0, settings.highpass.cutoff) if settings.highpass else None,
        "lowpass": min(info["lowpass"] or np.inf, settings.lowpass.cutoff) if settings.lowpass else None,
    }
    changed = {key: cutoff for key, cutoff in band.items() if cutoff}
    reconciler, head = finished.labeller.reconciler, finished.head
    moved = {name: far for name in conditions if (far := finished.averager.head.distance(name))}
    return Results(
        protocol=finished.job.protocol,
        spare_limits=tuple(idle_limits(finished, spare=True)),
        cleaning=tuple(finished.cleaning),
        head_path=head.path.table(info["sfreq"], finished.recording.first_time)
        if head.path.is_informative
        else None,
        coils=tuple(head.signals.frequencies) if head.signals and head.windows_with_coils else (),
        moved=moved,
        info=mne.Info({**info, **changed}) if changed else info,
        overview=overview_of(finished, conditions, final=True),
        conditions=conditions,
        covariance=finished.check.covariance,
        outcomes=tuple(finished.averager.outcomes),
        lags=reconciler.lags if reconciler else {},
    )
