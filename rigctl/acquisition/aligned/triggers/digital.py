"""The convention of a line of whole numbers, from its runs of equal values."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...options import TriggerCoding
from .convention import Convention, Ints, as_codes

_MEANINGS = {
    "flipped": "the bits that differ from its rest",
    "itself": "any other value than its rest",
    "added": "the step up from its rest",
    "held": "every change, so that a repeat cannot be seen",
}


def digital_convention(
    values: Ints,
    lengths: Ints,
    mask: int | None,
    wanted: Collection[int],
    stated: TriggerCoding | None,
    *,
    is_ours: bool,
) -> Convention:
    base, values, lengths = _without_minus_one(Convention(mask=mask), values, lengths)
    states, lengths = _merged(as_codes(values, mask), lengths)
    notes = []
    if mask is None and _resting_state(states, lengths) > 0xFFFF >= max(wanted, default=0):
        base = replace(base, mask=0xFFFF)
        states, lengths = _merged(states & 0xFFFF, lengths)
        notes.append("has status bits above its 16 lines, which are left out")
    rest = _resting_state(states, lengths)
    codings = [stated] if stated else list(_codings(rest, states, lengths))
    readings = [replace(base, coding=coding, rest=0 if coding == "held" else rest) for coding in codings]
    if is_ours:  # one bit that is high at rest is then a fault of the wiring, and is left to show
        readings = [replace(base, rest=rest) if rest == mask else base]
    events = {reading: _events(reading, states, lengths) for reading in readings}
    named = {reading: np.where(np.isin(own, list(wanted)), own, 0) for reading, own in events.items()}
    found = {reading: len(set(own.tolist()) - {0}) for reading, own in named.items()}
    best = max(readings, key=found.__getitem__)
    rivals = [
        str(reading.coding)
        for reading in readings
        if found[reading] == found[best] and (reading == best or (named[reading] != named[best]).any())
    ]
    if len(rivals) > 1:
        choices = ", or ".join(f"--trigger-coding {coding} for {_MEANINGS[coding]}" for coding in rivals)
        note = f"rests at {rest}, and gives the protocol's codes in more than one way. Choose {choices}"
        return replace(base, coding=None, note=note)
    if best.coding == "held":
        notes.append(f"holds each code until the next, so an event is {_MEANINGS['held']}")
    elif best.rest and best.coding:
        notes.append(f"rests at {best.rest}, so a code is {_MEANINGS[best.coding]}")
    is_fall = (events[best] == 0) & np.isin(best.without_rest(states[1:]), list(wanted)) & (lengths[1:] > 2)
    if falls := int(is_fall.sum()):
        notes.append(
            f"falls {falls} times from a larger code to one of the protocol's, which is no trigger. "
            "If those are events too, give --trigger-coding held"
        )
    return replace(best, codes=frozenset(events[best].tolist()) - {0}, note=", and ".join(notes) or None)


def _without_minus_one(base: Convention, values: Ints, lengths: Ints) -> tuple[Convention, Ints, Ints]:
    """Some amplifiers send -1 until the line changes."""
    if lengths[values == -1].sum() <= lengths.sum() / 2 or values.min() < -1:
        return base, values, lengths
    reports = values[values != -1]
    is_repeated = ((np.diff(reports) == 0) & (reports[1:] != 0)).any()
    if is_repeated or (lengths[values > 0] > 1).any():
        return replace(base, minus_one="rest"), values.clip(0), lengths
    lengths = np.diff([*(np.cumsum(lengths) - lengths)[values != -1], lengths.sum()])
    if len(reports) < 3:  # too few to show where the line rests
        reports, lengths = np.append(0, reports), np.append(2**40, lengths)
    return replace(base, minus_one="no change"), reports, lengths


def _merged(states: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    firsts = np.flatnonzero(np.diff(states, prepend=states[0] + 1))
    return states[firsts], np.add.reduceat(lengths, firsts)


def _resting_state(states: Ints, lengths: Ints) -> int:
    """The one to which the line returns most often. Of two that take turns, the one in which it stays."""
    if lengths[states == 0].sum() > 0.6 * lengths.sum():  # however often a resampled edge rings
        return 0
    visits = Counter(states.tolist())
    rivals = [state for state, count in visits.items() if count >= max(visits.values()) - 1]
    if 0 in rivals and (len(rivals) > 2 or _rests_at_zero(states == 0, lengths)):
        return 0
    return int(max(rivals, key=lambda state: lengths[states == state].sum()))


def _rests_at_zero(is_zero: NDArray[np.bool_], lengths: Ints) -> bool:
    """Long pulses show in that the line begins and ends without one."""
    if not is_zero[0] or len(lengths) < 4:
        return bool(is_zero[0])
    zeros, others = lengths[1:-1][is_zero[1:-1]], lengths[1:-1][~is_zero[1:-1]]
    ends_elsewhere = not is_zero[-1] and lengths[-1] > 1.2 * others.max()
    return bool(lengths[0] >= np.median(zeros) > 0.1 * np.median(others) and not ends_elsewhere)


def _codings(rest: int, states: Ints, lengths: Ints) -> Iterator[TriggerCoding]:
    """Those that the samples allow, the likeliest first."""
    at_rest, lasting = states == rest, lengths > 2
    is_seldom = np.count_nonzero(at_rest & lasting) < 0.3 * np.count_nonzero(lasting)
    if not rest:
        yield "held" if is_seldom and lengths[at_rest].sum() < 0.3 * lengths.sum() else "flipped"
        return
    may_be_held = len(states) > 3 and np.count_nonzero(states == 0) < max(0.2 * len(states), 2)
    if may_be_held and (is_seldom or np.median(lengths[~at_rest]) > 0.3 * np.median(lengths[at_rest])):
        yield "held"
        may_be_held = False
    yield from ("flipped", "itself", "added")
    if may_be_held:
        yield "held"


def _events(reading: Convention, states: Ints, lengths: Ints) -> Ints:
    """The code that each change begins, or zero."""
    codes = reading.without_rest(states)
    before, now, after = codes[:-1], codes[1:], np.append(codes[2:], 0)[: len(codes) - 1]
    is_passing = (lengths[1:] == 1) & (after & now == now)
    is_reached = np.append(False, is_passing[:-1])[: len(now)]
    return np.where(((now & ~before != 0) | is_reached | (reading.coding == "held")) & ~is_passing, now, 0)
