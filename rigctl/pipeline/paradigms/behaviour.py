"""What the participant answered: hits, false alarms, response times and the psychometric function."""

import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from rigctl.protocol.block import Block
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.task import NO_ANSWER
from rigctl.storage.trial_log import TrialRow
from rigctl.storage.writing import Rows
from rigctl_analysis.measures import fit_psychometric, sensitivity


class Report(NamedTuple):
    current: float  # mA
    is_felt: bool


def reports_of(block: Block, stimulus: str, rows: Sequence[TrialRow]) -> list[Report]:
    """One for each answered trial that has this stimulus, however often."""
    assert block.response
    reports, is_counted = [], False
    for row in rows:
        is_counted &= not row.is_first
        felt = block.response.says_felt(row.response)
        if row.trial_type == stimulus and row.current and felt is not None and not is_counted:
            reports.append(Report(row.current, felt))
            is_counted = True
    return reports


def score(protocol: Protocol, block: Block, rows: Sequence[TrialRow]) -> dict[str, Any]:
    """Of one block's rows. A choice without a yes has only its counts and times."""
    assert block.response
    trials = [row for row in rows if row.is_first and row.response]
    times = [row.response_time for row in rows if row.response and row.response_time is not None]
    is_target = {name: protocol.is_target(block, name) for name in {row.name for row in trials}}
    said = [(is_target[row.name], block.response.says_felt(row.response)) for row in trials]
    hits, misses, false_alarms, rejections = (
        said.count((target, felt)) for target in (True, False) for felt in (True, False)
    )
    has_both = (hits or misses) and (false_alarms or rejections)
    counts = {"hits": hits, "misses": misses, "false_alarms": false_alarms, "correct_rejections": rejections}
    return {
        "block": block.name,
        "trials": len(trials),
        "unanswered": sum(row.response == NO_ANSWER for row in trials) if len(block.response.keys) > 1 else 0,
        **(counts if block.response.yes else dict.fromkeys(counts)),
        "d_prime": sensitivity(hits, hits + misses, false_alarms, false_alarms + rejections)
        if has_both
        else None,
        "response_time_ms": statistics.median(times) * 1e3 if times else None,
    }


def asking_blocks(protocol: Protocol, rows: Sequence[TrialRow]) -> Iterator[tuple[Block, list[TrialRow]]]:
    """Blocks of one name pool."""
    for name, block in {block.name: block for block in protocol.blocks if block.response}.items():
        if own := [row for row in rows if row.block == name and row.response]:
            yield block, own


def graded_reports(protocol: Protocol, block: Block, rows: Sequence[TrialRow]) -> list[Report]:
    """Of the adaptive stimulus, or else of all that differ only in their current."""
    if block.adapt:
        return reports_of(block, block.adapt.stimulus, rows)
    electric = {n: s for n in protocol.stimuli_in(block) if (s := protocol.stimuli[n]).kind == "electric"}
    are_alike = len({(each.sites, each.width, each.train) for each in electric.values()}) == 1
    held = {name: {step.stimulus for step in protocol.steps_of(name)} & electric.keys() for name in block.mix}
    is_detection = all(len(own) == protocol.is_target(block, name) for name, own in held.items())
    if not (are_alike and is_detection):
        return []
    return [report for name in electric for report in reports_of(block, name, rows)]


def behaviour_rows(protocol: Protocol, rows: Sequence[TrialRow]) -> Rows:
    table = []
    for block, own in asking_blocks(protocol, rows):
        row, reports = score(protocol, block, own), graded_reports(protocol, block, own)
        catches = [True] * (row["false_alarms"] or 0) + [False] * (row["correct_rejections"] or 0)
        fit = fit_psychometric([r.current for r in reports], [r.is_felt for r in reports], catches)
        keys = ("threshold_mA", "threshold_low_mA", "threshold_high_mA", "width_mA", "guess_rate")
        table.append(row | (dict(zip(keys, fit, strict=True)) if fit else dict.fromkeys(keys)))
    return table
