"""The whole list of timed actions, checked before anything is opened."""

import bisect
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
from .cues import Cue, Dose, DoseResolver, TimedCues, current_step, in_trials
from .limits import Given, Ledger, OverLimit
from .protocol import Protocol, doubts_about
from .reading.units import show_current, show_rate, show_time
from .rig import Drive, Rig
from .schedule import Schedule, ScheduledBlock, Trial
from .stimulus import offsets_of
from .thresholds import Thresholds
from .timing import NOTICE, check_timing, coded_steps, courses_of, span_of

_FINEST_CHANGE = 2e-5


class PlannedTrial(NamedTuple):
    trial: Trial
    cue: Cue


class ArmingDose(NamedTuple):
    """What a stimulator must be armed for. The dose has the block's largest current, width and train."""

    dose: Dose
    alternating: bool = False


@dataclass(frozen=True, kw_only=True)
class PlannedBlock:
    block: Block
    steps: tuple[PlannedTrial, ...]
    duration: float
    settings: tuple[ArmingDose, ...]

    @property
    def size(self) -> int:
        """The number of its trials."""
        return self.steps[-1].trial.number if self.steps else 0

    def steps_after(self, trials: int) -> tuple[PlannedTrial, ...]:
        return self.steps[bisect.bisect_right(self.steps, trials, key=lambda step: step.trial.number) :]

    def trials(self) -> list[tuple[float, TimedCues]]:
        return in_trials((step.trial.onset, step.cue, step.trial.step) for step in self.steps)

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
            steps = map(self.protocol.steps_of, planned.block.mix)
            last = max((offsets_of(own, longest=True)[-1] for own in steps), default=0.0)
            if planned.steps and (rest := planned.block.interval[0] - last - trigger.width) * sfreq < 2:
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
        name: Cue(doses=resolver.doses(name), code=s.code or 0, notice=NOTICE if s.kind == "cue" else 0.0)
        for name, s in protocol.delivered().items()
    }
    for name, cue in cues.items():
        _check_trial(protocol, rig, f"stimuli.{name}", [(0.0, cue)])
    sequences = {name for block in protocol.blocks for name in block.mix if name in protocol.sequences}
    for name in sorted(sequences):
        for steps in courses_of(protocol, rig, name, cues):
            _check_trial(protocol, rig, f"sequences.{name}", steps)
    blocks = tuple(_plan_block(protocol, rig, scheduled, cues) for scheduled in schedule.blocks)
    _check_limits(protocol, rig, blocks, cues)
    for planned in blocks:
        _check_task(protocol, rig, planned.block, cues, resolver.unknown)
        if problem := check_timing(protocol, rig, planned.block, cues):
            raise protocol.refusal(_block_key(protocol, planned.block, problem.key), problem.text)
        if sequences:  # a drawn delay may make two steps collide, where neither extreme does
            for steps in {tuple(steps) for _, steps in planned.trials() if len(steps) > 1}:
                _check_trial(protocol, rig, _block_key(protocol, planned.block, "mix"), steps)
    plan = Plan(
        protocol=protocol,
        rig=rig,
        thresholds=thresholds,
        schedule=schedule,
        cues=cues,
        blocks=blocks,
        notes=(
            *doubts_about(protocol),
            *resolver.notes,
            *_wiring_notes(protocol, rig, cues),
            *_uncoded_notes(protocol, rig, sorted(sequences)),
        ),
        provisional=frozenset(resolver.unknown),
    )
    if rig.trigger.sampling_rate:
        plan.check_sampling(rig.trigger.sampling_rate)
    return plan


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


def _check_trial(protocol: Protocol, rig: Rig, key: str, steps: TimedCues) -> None:
    try:
        Ledger(rig).admit(steps, 0.0)
        span_of(steps, rig)
    except OverLimit as error:
        raise protocol.refusal(
            f"{key}.{error.key}" if key.startswith("stimuli.") else key, str(error)
        ) from None
    except Unsupported as error:
        cause, what = str(error).rstrip("."), "stimulus" if len(steps) == 1 else "sequence"
        raise protocol.refusal(key, f"{cause}. Change the {what}, or {rig.file}.") from None


def _check_task(protocol: Protocol, rig: Rig, block: Block, cues: dict[str, Cue], unknown: set[str]) -> None:
    keys = {
        "response.keys": block.response.keys.values() if block.response else (),
        "wait.key": [block.wait.key] if block.wait else (),
    }
    for part, own in keys.items():
        for lack in filter(None, map(rig.lack_of_key, own)):
            raise protocol.refusal(_block_key(protocol, block, part), lack)
    if not (adapt := block.adapt):
        return
    (dose,), key = cues[adapt.stimulus].doses, _block_key(protocol, block, "adapt")
    if rig.drive(dose.site) is Drive.HAND_SET:
        raise protocol.refusal(
            key, f"the stimulator at {dose.site} is set by hand, so rigctl cannot change its current."
        )
    grain = adaptive_grain(rig, dose.site)
    if adapt.step and adapt.step < grain:
        raise protocol.refusal(f"{key}.step", f"the stimulator's least step is {show_current(grain)}.")
    if adapt.stimulus not in unknown and not grain <= (adapt.start or dose.current / 2) <= dose.current:
        raise protocol.refusal(
            f"{key}.start",
            f"this must lie between {show_current(grain)} and {show_current(dose.current)}, which is the "
            f"current of {adapt.stimulus} and so the highest that the block can reach.",
        )


def adaptive_grain(rig: Rig, site: str) -> float:
    """The finest change of current in an adaptive block."""
    wired = rig.sites[site]
    levels = rig.devices[wired.device].capabilities.levels
    least = wired.ds5.build().current(levels.step) if wired.ds5 and levels else 0.0
    return current_step(rig, site) or max(math.ceil(least / _FINEST_CHANGE), 1) * _FINEST_CHANGE


def _uncoded_notes(protocol: Protocol, rig: Rig, sequences: Sequence[str]) -> list[str]:
    return [
        f"Step {number} of {name} follows too soon for a trigger code of its own, so it is timed from "
        "the code before it."
        for name in sequences
        for number, is_coded in enumerate(coded_steps(protocol, rig, name), 1)
        if not is_coded
    ]


def _plan_block(
    protocol: Protocol, rig: Rig, scheduled: ScheduledBlock, cues: dict[str, Cue]
) -> PlannedBlock:
    steps = []
    seen: Counter[str] = Counter()
    coded = {name: coded_steps(protocol, rig, name) for name in scheduled.block.mix}
    for trial in scheduled.trials:
        cue = (
            cues[trial.stimulus]
            if coded[trial.name][trial.step - 1]
            else replace(cues[trial.stimulus], code=0)
        )
        if protocol.stimuli[trial.stimulus].polarity == "alternating" and seen[trial.stimulus] % 2:
            cue = replace(cue, doses=tuple(dose.flipped() for dose in cue.doses))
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
        for name in protocol.stimuli_in(block)
        for dose in cues[name].doses
        if dose.kind != "touch"
    ]
    by_stimulator: dict[str, ArmingDose] = {}
    for second in wanted:
        first = by_stimulator.setdefault(rig.stimulator_of(second.dose.site), second)
        one, other = first.dose, second.dose
        is_fixed = rig.drive(one.site) in (Drive.HAND_SET, Drive.REMOTE_TMS)
        if one.site != other.site or (
            is_fixed and (one.single(), first.alternating) != (other.single(), second.alternating)
        ):
            raise protocol.refusal(
                _block_key(protocol, block, "mix"),
                f"one stimulator would have to give {one} at {one.site} and also {other} at {other.site}, "
                "and its setting and polarity cannot change within a block. Put them in separate blocks.",
            )
    largest: dict[str, ArmingDose] = {}
    for setting in wanted:
        dose, known = setting.dose, largest.get(setting.dose.site, setting).dose
        both = replace(dose, current=max(dose.current, known.current), length=max(dose.length, known.length))
        largest[dose.site] = setting._replace(dose=_covering(both, known.pulses, known.period))
    for steps in (
        courses_of(protocol, rig, name, cues)[0] for name in block.mix if name in protocol.sequences
    ):
        largest = {site: own._replace(dose=_as_burst(own.dose, steps, rig)) for site, own in largest.items()}
    return tuple(largest.values())


def _covering(armed: Dose, pulses: int, period: float) -> Dose:
    """Long and fast enough for this train too."""
    shortest = min(filter(None, (armed.period, period)), default=0.0)
    return replace(armed, pulses=max(armed.pulses, pulses), period=shortest)


def _as_burst(armed: Dose, steps: TimedCues, rig: Rig) -> Dose:
    """Steps that follow each other faster than the site's rate are armed as the train that they make."""
    times = [offset + onset for offset, cue in _at(armed.site, steps) for onset in cue.doses[0].onsets]
    run, rest = 1, 1 / rig.sites[armed.site].limit("max_rate") - 1e-9
    for gap in (later - earlier for earlier, later in itertools.pairwise(times)):
        if (run := run + 1 if gap < rest else 1) > 1:
            armed = _covering(armed, run, gap)
    return armed


def ds5_test_pulses(rig: Rig, blocks: Sequence[PlannedBlock]) -> Counter[str]:
    """A DS5 gives a test pulse before its first block, which counts like any other pulse."""
    sites = {setting.dose.site for planned in blocks for setting in planned.settings}
    return Counter(site for site in sites if rig.drive(site) is Drive.DS5)


def _check_limits(
    protocol: Protocol, rig: Rig, blocks: tuple[PlannedBlock, ...], cues: dict[str, Cue]
) -> None:
    ledger = Ledger(rig, Given(ds5_test_pulses(rig, blocks)))
    for planned in blocks:
        try:
            for course in _fastest_courses(protocol, rig, planned, cues):
                Ledger(rig).admit_all(course)
            ledger.admit_all(planned.trials())
        except OverLimit as error:
            raise protocol.refusal(_block_key(protocol, planned.block, error.key), str(error)) from None


def _fastest_courses(
    protocol: Protocol, rig: Rig, planned: PlannedBlock, cues: dict[str, Cue]
) -> Iterator[list[tuple[float, TimedCues]]]:
    """The closest that each site's own pulses can come, so that a block passes with every seed or none."""
    block, shortest = planned.block, planned.block.interval[0]
    listed, names = block.listed_trials(), [step.trial.name for step in planned.steps if step.trial.step == 1]
    counts = Counter(names)
    courses = {name: courses_of(protocol, rig, name, cues) for name in counts}
    if listed and block.order == "listed":
        onsets = itertools.accumulate((entry.interval or shortest for entry in listed), initial=0.0)
        yield [(onset, courses[name][-1]) for onset, name in zip(onsets, names, strict=False)]
        return
    after = dict.fromkeys(counts, math.inf if listed else shortest)
    for entry in listed:
        after[entry.stimulus] = min(after.get(entry.stimulus, math.inf), entry.interval or shortest)
    for site in dict.fromkeys(dose.site for dose in planned.doses()):
        own = {name: [_at(site, steps) for steps in pair] for name, pair in courses.items()}
        own = {name: pair for name, pair in own.items() if pair[0]}
        soonest = sorted(own, key=lambda name: own[name][0][0][0])[:2]
        for name, (*_, latest) in own.items():
            for other in [other for other in soonest if other != name][:1]:
                yield [(0.0, latest), (after[name], own[other][0])]
            if counts[name] > 1:
                period = after[name] + block.min_gap.get(name, 0) * shortest
                yield [(0.0, latest), (period, own[name][0])]
                if rig.sites[site].max_burst:  # a second's worth, for its charge
                    yield [(n * period, own[name][0]) for n in range(min(counts[name], int(1 / period) + 2))]


def _at(site: str, steps: TimedCues) -> TimedCues:
    return [(offset, Cue(doses=(dose,))) for offset, cue in steps for dose in cue.doses if dose.site == site]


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
        stimuli = [plan.protocol.stimuli[name] for name in plan.protocol.stimuli_in(planned.block)]
        for key, need, is_needed in (
            ("masking", "masking noise", planned.block.masking),
            ("masking", "a speaker", any(stimulus.tone for stimulus in stimuli)),
            ("screen", "a screen", planned.block.screen or any(stimulus.text for stimulus in stimuli)),
        ):
            if is_needed and not plan.rig.provides(key):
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
