"""Whether a rig's devices can keep a trial's timing, and a block leaves time for all that a trial needs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from rigctl_drivers.errors import Unsupported
from rigctl_drivers.pulses import QUEUE_LEAD

from .block import Block
from .cues import Cue, TimedCues, pulses_of
from .protocol import Protocol
from .reading.units import show_time
from .rig import Rig
from .stimulus import offsets_of
from .task import TIME_TO_ADAPT

NOTICE = 0.5  # for a cue: more than the sound card's buffer holds
_TURNAROUND = 0.005  # between one trial's last write and the next one's first: to report, and to prepare
_PREPARING_A_PULSE = 0.0002
_HEARING_A_PRESS = 0.02
_BITS_A_BYTE = 11


class Problem(NamedTuple):
    key: str  # of the block
    text: str


def span_of(steps: TimedCues, rig: Rig) -> tuple[float, float]:
    """From the first write to the end of the last pulse. Raises `Unsupported`, naming the device."""
    times = [offset - lead for offset, cue in steps for lead in (0.0, cue.notice)]
    trains = [dose for _, cue in steps for dose in cue.doses if dose.pulses > 1]
    for name, pulses in pulses_of(steps, rig).items():
        driver = rig.devices[name].build()
        try:
            writes = driver.script(pulses)
            if own := [dose for dose in trains if rig.sites[dose.site].device == name]:
                sending = sum(len(write.data) for write in writes) * _BITS_A_BYTE / driver.link.baud
                if sending > max(pulse.end for pulse in pulses) - writes[0].at:
                    each = show_time(sending / sum(dose.pulses for dose in own))
                    raise Unsupported(f"at {driver.link.baud} baud it takes {each} to be told of each pulse")
        except Unsupported as error:
            raise Unsupported(f"{name} ({rig.devices[name].driver}) cannot give this: {error}") from None
        lead = QUEUE_LEAD if driver.capabilities.queues else 0.0
        times += [*(write.at - lead for write in writes), *(pulse.end for pulse in pulses)]
    return min(times), max(times)


def coded_steps(protocol: Protocol, rig: Rig, name: str) -> list[bool]:
    """A step sends its code unless the one before could still be on the lines, or be resting as long."""
    coded, last = [], -math.inf
    for offset in offsets_of(protocol.steps_of(name), longest=False):
        coded.append(not rig.trigger.device or offset - last >= 2 * rig.trigger.width - 1e-9)
        last = offset if coded[-1] else last
    return coded


def courses_of(protocol: Protocol, rig: Rig, name: str, cues: Mapping[str, Cue]) -> list[TimedCues]:
    """A trial with its delays at their shortest and, if they jitter, at their longest."""
    steps = protocol.steps_of(name)
    own = [
        cues[step.stimulus] if is_coded else replace(cues[step.stimulus], code=0)
        for step, is_coded in zip(steps, coded_steps(protocol, rig, name), strict=True)
    ]
    extremes = (tuple(offsets_of(steps, longest=longest)) for longest in (False, True))
    return [list(zip(offsets, own, strict=True)) for offsets in dict.fromkeys(extremes)]


def check_timing(protocol: Protocol, rig: Rig, block: Block, cues: Mapping[str, Cue]) -> Problem | None:
    if not (courses := [steps for name in block.mix for steps in courses_of(protocol, rig, name, cues)]):
        return None
    starts, ends = zip(*(span_of(steps, rig) for steps in courses), strict=True)
    lead, shortest = -min(starts), block.interval[0]
    pulses = max(sum(dose.pulses - 1 for _, cue in steps for dose in cue.doses) for steps in courses)
    busy = max(ends) + lead + _TURNAROUND + _PREPARING_A_PULSE * pulses
    if _is_below(shortest, busy):
        needed = f"the devices need {show_time(busy)} for one trial, with its delays and code."
        return Problem("interval", f"{needed} Lengthen the interval.")
    if _is_below(shortest, longest := max(map(protocol.length_of, block.mix))):
        return Problem("interval", f"a trial can last {show_time(longest)}. Lengthen the interval.")
    if block.wait and _is_below(block.wait.delay, needed_delay := lead + _HEARING_A_PRESS):
        needed = f"it takes {show_time(needed_delay)} to hear a press and bring the stimulus to the skin."
        return Problem("wait.delay", f"{needed} Lengthen the delay.")
    if response := block.response:
        end = max(steps[(response.step or 0) - 1][0] for steps in courses) + response.window[1]
        end = max([end, *ends]) if block.adapt else end  # an answer is scored once its trial is over
        if _is_below(shortest, end + (lead + TIME_TO_ADAPT if block.adapt else 0.0)):
            adapting = f", and setting the next current takes {show_time(lead + TIME_TO_ADAPT)}"
            return Problem(
                "interval",
                f"the answer may be known only {show_time(end)} into a trial"
                f"{adapting if block.adapt else ''}. Lengthen the interval, or shorten the window.",
            )
    return None


def _is_below(time: float, needed: float) -> bool:
    return time < needed and not math.isclose(time, needed)
