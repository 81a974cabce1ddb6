"""The whole list of timed actions, checked before anything is opened."""

import datetime
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rigctl_drivers.errors import Unsupported
from rigctl_drivers.pulses import Pulse

from .block import Block
from .cues import Cue, Dose, DoseResolver, pulses_of
from .limits import Given, Ledger, OverLimit
from .protocol import Protocol, doubts_about
from .reading.units import show_rate, show_time
from .rig import Drive, Rig
from .schedule import Schedule, ScheduledBlock, Trial
from .thresholds import Thresholds

# Between one trial's last write and the next one's first: time to report, and to prepare.
_TURNAROUND = 0.005


class PlannedTrial(NamedTuple):
    trial: Trial
    cue: Cue


class ArmingDose(NamedTuple):
    """What a stimulator must be armed for. The dose has the block's largest current and largest width."""

    dose: Dose
    alternating: bool = False


@dataclass(frozen=True, kw_only=True)
class PlannedBlock:
    block: Block
    steps: tuple[PlannedTrial, ...]
    duration: float
    settings: tuple[ArmingDose, ...]

    def doses(self) -> list[Dose]:
        """The block's distinct doses."""
        return list(dict.fromkeys(dose for step in self.steps for dose in step.cue.doses))


@dataclass(frozen=True, kw_only=True)
class Plan:
    protocol: Protocol
    rig: Rig
    thresholds: Thresholds | None
    schedule: Schedule
    cues: dict[str, Cue]
    blocks: tuple[PlannedBlock, ...]
    notes: tuple[str, ...]
    provisional: frozenset[str]  # stimuli whose dose is a stand-in; such a plan is never run

    def check_sampling(self, sfreq: float) -> None:
        """A code must be seen for two samples, and the rest after it too."""
        trigger = self.rig.trigger
        if not trigger.device:
            return
        needed = f"two samples at {show_rate(sfreq)} take {show_time(2 / sfreq)}"
        if trigger.width * sfreq < 2:
            raise self.rig.refusal(
                "trigger.width", f"{show_time(trigger.width)} can be missed: {needed}. Lengthen it."
            )
        for planned in self.blocks:
            if planned.steps and (rest := planned.block.interval[0] - trigger.width) * sfreq < 2:
                raise self.protocol.refusal(
                    _block_key(self.protocol, planned.block, "interval"),
                    f"this leaves {show_time(rest)} between two codes, and {needed}. Lengthen it.",
                )


def make_plan(
    protocol: Protocol,
    rig: Rig,
    schedule: Schedule,
    thresholds: Thresholds | None = None,
    *,
    provisional: bool = False,
) -> Plan:
    rig.require_stop_button()
    _check_trigger(rig)
    _check_mains(protocol, rig)
    resolver = DoseResolver(protocol, rig, thresholds, provisional)
    cues = {
        name: Cue(doses=resolver.doses(name), code=s.code or 0) for name, s in protocol.delivered().items()
    }
    spans = {name: _check_cue(protocol, rig, name, cue) for name, cue in cues.items()}
    blocks = tuple(_plan_block(protocol, rig, scheduled, cues) for scheduled in schedule.blocks)
    _check_limits(protocol, rig, blocks)
    for planned in blocks:
        _check_interval(protocol, planned.block, spans)
    plan = Plan(
        protocol=protocol,
        rig=rig,
        thresholds=thresholds,
        schedule=schedule,
        cues=cues,
        blocks=blocks,
        notes=(*doubts_about(protocol), *resolver.notes, *_wiring_notes(protocol, rig, cues)),
        provisional=frozenset(resolver.unknown),
    )
    if rig.trigger.sampling_rate:
        plan.check_sampling(rig.trigger.sampling_rate)
    return plan


def span_of(cue: Cue, rig: Rig) -> tuple[float, float]:
    """From the first write to the end of the last pulse. Raises `Unsupported`, naming the device."""
    times = [0.0]
    for name, pulses in pulses_of(cue, rig).items():
        try:
            times += [write.at for write in rig.devices[name].build().script(pulses)]
        except Unsupported as error:
            raise Unsupported(f"{name} ({rig.devices[name].driver}) cannot give this: {error}") from None
        times += [pulse.end for pulse in pulses]
    return min(times), max(times)


def _check_mains(protocol: Protocol, rig: Rig) -> None:
    # Without a stream, other software records, and its file may state the frequency.
    if protocol.analysis and protocol.analysis.notch is True and rig.streams and not rig.mains:
        raise protocol.refusal(
            "analysis.notch",
            f"true means the mains frequency, which {rig.file} does not state. "
            'Add mains = "50 Hz" or "60 Hz" at the top of the rig.',
        )


def _check_trigger(rig: Rig) -> None:
    if name := rig.trigger.device:
        try:
            rig.devices[name].capabilities.check(Pulse(rig.code_lines()[:1], rig.trigger.width))
        except Unsupported as error:
            cause = f"{name} ({rig.devices[name].driver}) cannot give this: {str(error).rstrip('.')}."
            raise rig.refusal("trigger.width", cause) from None


def _check_cue(protocol: Protocol, rig: Rig, name: str, cue: Cue) -> tuple[float, float]:
    try:
        Ledger(rig).check(cue)
        return span_of(cue, rig)
    except OverLimit as error:
        raise protocol.refusal(f"stimuli.{name}.{error.key}", str(error)) from None
    except Unsupported as error:
        cause = str(error).rstrip(".")
        raise protocol.refusal(f"stimuli.{name}", f"{cause}. Change the stimulus, or {rig.file}.") from None


def _plan_block(
    protocol: Protocol, rig: Rig, scheduled: ScheduledBlock, cues: dict[str, Cue]
) -> PlannedBlock:
    steps = []
    seen: Counter[str] = Counter()
    for trial in scheduled.trials:
        cue = cues[trial.stimulus]
        if protocol.stimuli[trial.stimulus].polarity == "alternating" and seen[trial.stimulus] % 2:
            cue = Cue(doses=tuple(dose.flipped() for dose in cue.doses), code=cue.code)
        seen[trial.stimulus] += 1
        steps.append(PlannedTrial(trial, cue))
    return PlannedBlock(
        block=scheduled.block,
        steps=tuple(steps),
        duration=scheduled.duration,
        settings=_settings(protocol, rig, scheduled.block, cues),
    )


def _settings(protocol: Protocol, rig: Rig, block: Block, cues: dict[str, Cue]) -> tuple[ArmingDose, ...]:
    wanted = [
        ArmingDose(dose, protocol.stimuli[name].polarity == "alternating")
        for name in block.mix
        for dose in cues[name].doses
        if dose.kind != "touch"
    ]
    by_stimulator: dict[str, ArmingDose] = {}
    for second in wanted:
        first = by_stimulator.setdefault(rig.stimulator_of(second.dose.site), second)
        one, other = first.dose, second.dose
        is_fixed = rig.drive(one.site) in (Drive.HAND_SET, Drive.REMOTE_TMS)
        if one.site != other.site or (is_fixed and first != second):
            raise protocol.refusal(
                _block_key(protocol, block, "mix"),
                f"one stimulator would have to give {one} at {one.site} and also {other} at {other.site}, "
                "and its setting and polarity cannot change within a block. Put them in separate blocks.",
            )
    largest: dict[str, ArmingDose] = {}
    for setting in wanted:
        dose, known = setting.dose, largest.get(setting.dose.site, setting).dose
        both = replace(dose, current=max(dose.current, known.current), length=max(dose.length, known.length))
        largest[dose.site] = setting._replace(dose=both)
    return tuple(largest.values())


def ds5_test_pulses(rig: Rig, blocks: Sequence[PlannedBlock]) -> Counter[str]:
    """A DS5 gives a test pulse before its first block, which counts like any other pulse."""
    sites = {setting.dose.site for planned in blocks for setting in planned.settings}
    return Counter(site for site in sites if rig.drive(site) is Drive.DS5)


def _check_limits(protocol: Protocol, rig: Rig, blocks: tuple[PlannedBlock, ...]) -> None:
    ledger = Ledger(rig, Given(ds5_test_pulses(rig, blocks)))
    for planned in blocks:
        try:
            for course in _fastest_courses(planned):
                Ledger(rig).admit_all(course)
            ledger.admit_all([(step.trial.onset, step.cue) for step in planned.steps])
        except OverLimit as error:
            raise protocol.refusal(_block_key(protocol, planned.block, error.key), str(error)) from None


def _fastest_courses(planned: PlannedBlock) -> Iterator[list[tuple[float, Cue]]]:
    """The closest that each site's own pulses can come, so that a block passes with every seed or none."""
    block, shortest = planned.block, planned.block.interval[0]
    listed = block.listed_trials()
    if listed and block.order == "listed":
        onsets = itertools.accumulate((entry.interval or shortest for entry in listed), initial=0.0)
        yield [(onset, step.cue) for onset, step in zip(onsets, planned.steps, strict=False)]
        return
    counts = Counter(step.trial.stimulus for step in planned.steps)
    cues = {step.trial.stimulus: step.cue for step in planned.steps}
    stimuli_at = Counter(dose.site for cue in cues.values() for dose in cue.doses)
    after = dict.fromkeys(cues, math.inf if listed else shortest)
    for entry in listed:
        after[entry.stimulus] = min(after.get(entry.stimulus, math.inf), entry.interval or shortest)
    for name, cue in cues.items():
        between = block.min_gap.get(name, 0) * shortest
        for dose in cue.doses:
            alone = Cue(doses=(dose,))
            if stimuli_at[dose.site] > 1:
                yield [(0.0, alone), (after[name], alone)]
            elif counts[name] > 1:
                yield [(0.0, alone), (after[name] + between, alone)]


def _check_interval(protocol: Protocol, block: Block, spans: dict[str, tuple[float, float]]) -> None:
    if not block.mix:
        return
    busy = max(spans[name][1] for name in block.mix) - min(spans[name][0] for name in block.mix) + _TURNAROUND
    if block.interval[0] < busy and not math.isclose(block.interval[0], busy):
        raise protocol.refusal(
            _block_key(protocol, block, "interval"),
            f"the devices need {show_time(busy)} for one trial, with its delays and code. "
            "Lengthen the interval.",
        )


def _wiring_notes(protocol: Protocol, rig: Rig, cues: dict[str, Cue]) -> list[str]:
    valves = {
        rig.sites[dose.site].device for cue in cues.values() for dose in cue.doses if dose.kind == "touch"
    }
    notes = [
        f'Only this computer can close the valves of the device "{name}": if it fails, they may stay open. '
        "Keep an air cut-off within the participant's reach."
        for name in sorted(valves)
        if not rig.devices[name].capabilities.self_clearing
    ]
    if not rig.trigger.device:
        notes.append("The rig sends no trigger codes, so events are timed by LSL markers alone.")
    if not rig.streams:
        notes.append("The rig has no streams, so rigctl only stimulates. Record with the vendor's software.")
        if any(block.stop_at for block in protocol.blocks):
            notes.append("With no streams there is no average, so stop_at ends no block.")
    return notes


def _block_key(protocol: Protocol, block: Block, key: str) -> str:
    if key == "interval" and block.trial_table and block.trial_table.intervals:
        key = f"table, whose shortest interval is {show_time(block.interval[0])}"
    return f"blocks[{protocol.blocks.index(block) + 1}].{key}"


def require_provided(plan: Plan) -> None:
    """A real session never goes silently without the screen or the masking that its protocol asks for."""
    for planned in plan.blocks:
        for key, need in (("masking", "masking noise"), ("screen", "a screen")):
            if getattr(planned.block, key) and not plan.rig.provides(key):
                raise plan.rig.refusal(
                    key,
                    f'block "{planned.block.name}" needs {need}. '
                    f"Add a [{key}] table for rigctl to provide it, "
                    f'or write {key} = "external" below the format line if other equipment does.',
                )


def vet_thresholds(plan: Plan, subject: str | None) -> list[str]:
    """Refuses thresholds that do not fit. Returns the sites whose thresholds are not from today."""
    thresholds, old = plan.thresholds, []
    used = [
        (site, stimulus)
        for stimulus in plan.protocol.delivered().values()
        for site in stimulus.sites
        if stimulus.follows_thresholds
    ]
    if not thresholds:  # where no dose follows them, they still say what hurts
        return []
    again = "Measure them with rigctl threshold."
    if thresholds.simulated and used:
        raise thresholds.refusal(
            "simulated", f"these come from a simulation, and cannot serve a real session. {again}"
        )
    if subject is not None and thresholds.subject != subject:
        is_slip = thresholds.subject.casefold() == subject.casefold()
        cure = "Mind the letter case." if is_slip else again
        raise thresholds.refusal(
            "subject", f'these belong to "{thresholds.subject}", not to "{subject}". {cure}'
        )
    for name, stimulus in used:
        stored, wired = thresholds.sites[name], plan.rig.stimulator_identity(name)
        if stored.stimulator != wired:
            found = f'"{stored.stimulator}"' if stored.stimulator else "a stimulator that is not named"
            raise thresholds.refusal(
                f"sites.{name}.stimulator",
                f'they were found with {found}, and the rig has "{wired}". {again}',
            )
        if stimulus.kind == "electric" and not math.isclose(stored.width or 0, stimulus.width):
            found = show_time(stored.width) if stored.width else "a width that is not given"
            raise thresholds.refusal(
                f"sites.{name}.width",
                f"they were found with {found}, and the protocol has {show_time(stimulus.width)}. {again}",
            )
        if stored.date != datetime.date.today():
            old.append(f"{name} ({stored.date or 'no date'})")
    return list(dict.fromkeys(old))
