"""What `rigctl check` prints."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from rigctl.errors import Refusal
from rigctl.protocol.block import Block
from rigctl.protocol.cues import Dose
from rigctl.protocol.ordering import is_counterbalanced
from rigctl.protocol.pain import Pain, found_earlier
from rigctl.protocol.plan import Plan, require_provided, vet_thresholds
from rigctl.protocol.protocol import Protocol, Stimulus, doubts_about
from rigctl.protocol.reading.units import show_charge, show_time
from rigctl.protocol.rig import Rig


def plan_lines(plan: Plan, *, has_rig: bool, subject: str | None) -> Iterator[str]:
    protocol = plan.protocol
    yield protocol.title or protocol.file
    trials = sum(planned.size for planned in plan.blocks)
    yield f"{trials} trials in {show_time(plan.schedule.duration)}, breaks aside."
    yield ""
    how = (
        "counterbalanced by subject number"
        if is_counterbalanced(protocol.block_order)
        else "drawn per participant"
    )
    yield "Blocks" + ("" if protocol.block_order == "listed" else f" (their order is {how})")
    for scheduled in plan.schedule.blocks:
        block, counts = scheduled.block, scheduled.counts()
        interval = " to ".join(map(show_time, dict.fromkeys(block.interval)))
        content = ", ".join(f"{counts[name]} {name}" for name in block.mix) + f", every {interval}"
        content += f", {block.order} from {block.table}" if block.table else ""
        content += (
            f", in runs of {' to '.join(map(str, dict.fromkeys(block.roving.run)))}" if block.roving else ""
        )
        content += (
            f" at the least, {show_time(block.wait.delay)} after key {block.wait.key}" if block.wait else ""
        )
        content += ", or until its stop rule is met" if block.stop_at else ""
        about = "about " if block.interval[0] < block.interval[1] else ""
        length = show_time(scheduled.duration)
        yield f"  {block.name}: {about}{length}; {content if block.mix else 'no stimuli'}"
        yield from (f"    {line}" for line in _task_lines(plan, block))
    yield "Stimuli"
    for name, cue in plan.cues.items():
        doses = " and ".join(f"{_dose_words(plan, name, dose)} at {dose.site}" for dose in cue.doses)
        yield f"  {name}: code {cue.code}; {doses or _cue_words(protocol.stimuli[name])}"
    for name, steps in protocol.sequences.items():
        delays = (
            f"{' to '.join(map(show_time, dict.fromkeys(s.after)))} later " if s.after else "" for s in steps
        )
        yield f"  {name}: " + ", ".join(
            delay + step.stimulus for delay, step in zip(delays, steps, strict=True)
        )
    yield "Dose"
    yield from _dose_lines(plan)
    if painful := list(_pain_lines(plan, subject)):
        yield "Pain"
        yield from painful
    if notes := list(_notes(plan, has_rig, subject)):
        yield "Notes"
        yield from (f"  {note}" for note in notes)
    yield ""
    yield f"{protocol.file} is valid" + (
        f" on {plan.rig.file}." if has_rig else ". Give --rig to check it against a lab."
    )


def analysis_lines(protocol: Protocol) -> Iterator[str]:
    yield protocol.title or protocol.file
    for name, stimulus in protocol.stimuli.items():
        found_by = f"code {stimulus.code}" if stimulus.code else f'marker "{stimulus.marker}"'
        yield f"  {name}: {found_by}" + (f", delay {show_time(stimulus.delay)}" if stimulus.delay else "")
    yield from doubts_about(protocol)
    yield f"{protocol.file} is valid. It has no blocks, so it analyses recordings and does not stimulate."


def rig_lines(rig: Rig) -> Iterator[str]:
    rig.require_stop_button()
    for name, site in rig.sites.items():
        lines = f"{'lines' if len(site.lines) > 1 else 'line'} {', '.join(map(str, site.lines))}"
        yield f"{name}: {rig.drive(name).value}; {site.device}, {lines}; delay {show_time(site.delay)}"
    yield f"{rig.file} is valid. Test it with: rigctl doctor --rig {rig.file}"


def _task_lines(plan: Plan, block: Block) -> Iterator[str]:
    if response := block.response:
        keys = ", ".join(f"{name} on key {key}" for name, key in response.keys.items())
        yield f"Answers count from {' to '.join(map(show_time, response.window))}: {keys}."
    if adapt := block.adapt:
        (dose,) = plan.cues[adapt.stimulus].doses
        highest = f"{_dose_words(plan, adapt.stimulus, dose)} at {dose.site}"
        yield f"{adapt.stimulus} adapts by the {adapt.method} method, and can reach at most {highest}."


def _cue_words(stimulus: Stimulus) -> str:
    parts = filter(
        None, (stimulus.text and f'shows "{stimulus.text}"', stimulus.tone and f"sounds {stimulus.tone:g} Hz")
    )
    return (
        f"{' and '.join(map(str, parts))} for {show_time(stimulus.duration)}"
        if stimulus.kind == "cue"
        else "no stimulus"
    )


def _dose_words(plan: Plan, name: str, dose: Dose) -> str:
    stimulus = plan.protocol.stimuli[name]
    weights = stimulus.power if dose.kind == "tms" else stimulus.current
    if not isinstance(weights, dict):
        return str(dose)
    rule = " + ".join(f"{weight:g} × {key}" for key, weight in weights.items()).replace("+ -", "- ")
    if name not in plan.provisional:
        return f"{dose} ({rule} threshold)"
    train = f", {dose.pulses} pulses at {1 / dose.period:g} Hz" if dose.period else ""
    return f"{rule} threshold" + (f" for {show_time(dose.length)}{train}" if dose.kind == "electric" else "")


def _dose_lines(plan: Plan) -> Iterator[str]:
    pulses: Counter[str] = Counter()
    amounts: defaultdict[str, float] = defaultdict(float)  # seconds or coulombs; NaN while unknown
    for trial in plan.schedule.trials:
        for dose in plan.cues[trial.stimulus].doses:
            pulses[dose.site] += dose.pulses
            amount = math.nan if trial.stimulus in plan.provisional else dose.length * (dose.current or 1)
            amounts[dose.site] += amount * dose.pulses
    for site, count in pulses.items():
        kind, amount = plan.rig.sites[site].kind, amounts[site]
        if kind == "touch":
            yield f"  {site}: {count} pulses, valves open for {show_time(amount)} in all"
        else:
            yield f"  {site}: {count} pulses" + (f", {show_charge(amount)} in all" if amount > 0 else "")


def _pain_lines(plan: Plan, subject: str | None) -> Iterator[str]:
    known = plan.thresholds
    pain = Pain([known, found_earlier(subject or (known.subject if known else None), simulated=False)])
    for name, cue in plan.cues.items():
        for dose in () if name in plan.provisional else cue.doses:
            if warning := pain.warning(dose):
                yield f"  {name}: {warning} A session gives it only if you type pain."


def _notes(plan: Plan, has_rig: bool, subject: str | None) -> Iterator[str]:
    if plan.provisional:
        yield (
            "Doses from thresholds are not checked yet. Give --thresholds FILE; run checks them in any case."
        )
    yield from plan.notes if has_rig else doubts_about(plan.protocol)
    if has_rig:
        try:
            require_provided(plan)
            if old := vet_thresholds(plan, subject):
                yield f"The thresholds at {', '.join(old)} are not from today, so run will ask about them."
        except Refusal as refusal:
            yield f"A real session will be refused. {refusal}"
    for scheduled in plan.schedule.blocks:
        for name in sorted(scheduled.block.mix.keys() - scheduled.counts().keys()):
            yield f"The share of {name} in {scheduled.block.name} is too small for a single trial."
    if plan.protocol.analysis is None:
        yield "The protocol has no [analysis], so nothing will be averaged."
