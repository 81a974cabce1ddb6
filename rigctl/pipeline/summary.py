"""Reads the results off a pass."""

from collections import Counter

import mne
import numpy as np

from rigctl.protocol.protocol import Protocol
from rigctl.protocol.site import side_of

from .alarms import find_alarms
from .averaging import AveragingRun
from .notes import find_notes
from .results import Condition, Overview, Results


def condition_names(current: AveragingRun) -> list[str]:
    return list(dict.fromkeys([*current.labeller.conditions(), *current.averager.presented]))


def side_of_condition(protocol: Protocol, condition: str) -> str | None:
    """The side of the body that is stimulated, if it is one."""
    stimulus = protocol.stimuli.get(condition.rpartition("/")[2])
    sides = {side_of(site) for site in stimulus.sites} if stimulus and stimulus.kind != "tms" else set()
    return sides.pop() if len(sides) == 1 else None


def summarise(current: AveragingRun, name: str) -> Condition:
    averager = current.averager
    presented, accepted = averager.presented[name], averager.accepted[name]
    if not accepted:
        return Condition(name=name, presented=presented)
    average = averager.average(name)
    best = averager.best_channel(average)
    return Condition(
        name=name,
        presented=presented,
        accepted=accepted,
        average=average,
        halves=averager.halves(name, best) if accepted > 1 else None,
        best_channel=averager.info["ch_names"][best],
        check=current.check(name, average),
    )


def overview_of(current: AveragingRun, conditions: dict[str, Condition], *, final: bool = False) -> Overview:
    averager = current.averager
    return Overview(
        settings=averager.settings,
        times=averager.layout.times,
        bad_channels=tuple(averager.bad_channels()),
        sphere=current.check.model.sphere if current.check.model else None,
        rejections=Counter((o.event.condition, o.reason, o.channel) for o in averager.outcomes if o.reason),
        alarms=tuple(find_alarms(current, conditions)),
        notes=tuple(find_notes(current, final=final)),
        samples=averager.samples_seen,
    )


def results_of(finished: AveragingRun) -> Results:
    finished.check.renew(exactly=True)
    conditions = {name: summarise(finished, name) for name in condition_names(finished)}
    info, settings = finished.check.info, finished.averager.settings
    band = {
        "highpass": max(info["highpass"] or 0.0, settings.highpass.cutoff) if settings.highpass else None,
        "lowpass": min(info["lowpass"] or np.inf, settings.lowpass.cutoff) if settings.lowpass else None,
    }
    changed = {key: cutoff for key, cutoff in band.items() if cutoff}
    reconciler = finished.labeller.reconciler
    return Results(
        info=mne.Info({**info, **changed}) if changed else info,
        overview=overview_of(finished, conditions, final=True),
        conditions=conditions,
        covariance=finished.check.covariance,
        outcomes=tuple(finished.averager.outcomes),
        lags=reconciler.lags if reconciler else {},
    )
