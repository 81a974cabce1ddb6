"""Whether a block has reached what its `stop_at` asks, and how long that would still take."""

from collections.abc import Iterator, Mapping

import numpy as np

from rigctl.protocol.block import Block, StopRule
from rigctl.protocol.protocol import Protocol, condition_name, split_condition

from .averaging import AveragingRun
from .results import Condition

_FEWEST_TO_FORESEE = 10  # accepted trials
_PAUSE = 3.0  # times the usual interval


def is_reached(protocol: Protocol, block: Block, conditions: Mapping[str, Condition]) -> bool:
    assert block.stop_at
    watched = [conditions.get(name) for name in _watched(protocol, block)]
    return bool(watched) and all(
        each and (growth := _growth(block.stop_at, each)) is not None and growth <= 1 for each in watched
    )


def time_to_goals(current: AveragingRun, conditions: Mapping[str, Condition]) -> dict[str, float | None]:
    """Seconds, for each block that has a goal and has begun. None where nothing can be foreseen yet."""
    found = {}
    for block in current.job.protocol.blocks:
        events = (outcome.event for outcome in current.averager.outcomes)
        if block.stop_at and (
            samples := [event.sample for event in events if split_condition(event.condition)[0] == block.name]
        ):
            watched = [
                conditions.get(name, Condition(name=name)) for name in _watched(current.job.protocol, block)
            ]
            growths = [
                _growth(block.stop_at, each) for each in watched if each.accepted >= _FEWEST_TO_FORESEE
            ]
            known = [growth for growth in growths if growth is not None]
            found[block.name] = 0.0 if is_reached(current.job.protocol, block, conditions) else None
            if watched and len(known) == len(watched):
                intervals = np.diff(samples) / current.averager.layout.sfreq
                spent = intervals[intervals <= _PAUSE * max(np.median(intervals), block.interval[0])].sum()
                found[block.name] = float(spent * max(max(known) - 1, 0))
    return found


def _watched(protocol: Protocol, block: Block) -> list[str]:
    touching = [name for name in protocol.stimuli_in(block) if protocol.stimuli[name].sites]
    stimuli = [block.stop_at.stimulus] if block.stop_at and block.stop_at.stimulus else touching
    return [condition_name(block.name, name) for name in stimuli]


def _growth(rule: StopRule, condition: Condition) -> float | None:
    """The factor by which the trials must grow, since noise falls with their root."""
    growths = list(_growths(rule, condition))
    return None if None in growths else max(filter(None, growths), default=0.0)


def _growths(rule: StopRule, condition: Condition) -> Iterator[float | None]:
    check = condition.check
    if rule.component:
        measures = [
            m for m in condition.components if m.component == rule.component and rule.of in (None, m.waveform)
        ]
        yield from () if measures else [None]
        for _, _, unit, amplitude, _, error in measures:
            if goal := rule.standard_error:
                yield (error / goal.value) ** 2 if error and unit == goal.unit else None
            if rule.snr:  # noise alone has peaks too
                yield (
                    (rule.snr * error / amplitude) ** 2
                    if error and amplitude and check.has_response
                    else None
                )
    elif rule.snr:
        is_real = check.is_clear if check.dipole else check.has_response
        yield (rule.snr**2 - 1) / (check.snr**2 - 1) if is_real and check.snr and check.snr > 1 else None
    if rule.confidence_volume:
        is_placed = check.dipole and check.is_clear and check.dipole.has_region
        yield (
            (check.dipole.confidence_volume / rule.confidence_volume) ** (2 / 3)
            if check.dipole and is_placed
            else None
        )
