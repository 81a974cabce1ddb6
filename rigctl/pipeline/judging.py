"""The reasons for a verdict: delivery, triggers, channels, head and response. See docs/verdict.md."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from rigctl.acquisition.aligned.reconciler import NO_TRIGGER
from rigctl.protocol.protocol import split_condition
from rigctl.protocol.reading.units import show_count, show_counts, show_minutes
from rigctl.protocol.rig import side_of
from rigctl.storage.alarms import Alarm
from rigctl_analysis.averaging import REASONS

from .averaging import AveragingRun
from .figures.channels import TYPE_NAMES, UNITS
from .head import HeadMovement
from .notes import unit_notes
from .results import Condition
from .verdict import Grade, Reason

# The shares above which a session is doubtful, and bad.
_LOST, _WITHOUT_TRIGGER, _REJECTED, _BAD_CHANNELS = (0.1, 0.33), (0.02, 0.25), (0.0, 0.6), (0.1, 0.25)
_UNTRACKED = 0.25
_BEYOND_COMPENSATION = 0.02  # m
_ALARMS = {
    "swapped-hands": Grade.BAD,
    "no-response": Grade.BAD,
    "slipped-clip": Grade.BAD,
    "wrong-code": Grade.DOUBTFUL,
    "rate-changed": Grade.DOUBTFUL,
}


def find_reasons(
    current: AveragingRun,
    conditions: Mapping[str, Condition],
    alarms: Sequence[Alarm],
    head: HeadMovement | None,
    goals: Mapping[str, float | None],
    *,
    final: bool,
) -> Iterator[Reason]:
    texts = {alarm.kind: alarm.text for alarm in alarms}
    yield from (Reason(_ALARMS[alarm.kind], alarm.text) for alarm in alarms if alarm.kind in _ALARMS)
    yield from _trials(current, texts, final)
    yield from _channels(current)
    yield from _head(current, head, texts)
    yield from _responses(current, conditions, {alarm.subject for alarm in alarms}, final)
    for block, seconds in goals.items() if final else ():
        if seconds != 0:
            more = f"About {show_minutes(seconds)} more would." if seconds else "It is not in sight."
            yield Reason(Grade.DOUBTFUL, f"Block {block} has not reached its goal. {more}")


def _grade(share: float, limits: tuple[float, float]) -> Grade:
    return Grade(sum(share > limit for limit in limits))


def _trials(current: AveragingRun, alarms: Mapping[str, str], final: bool) -> Iterator[Reason]:
    averager = current.averager
    if not (trials := len(averager.outcomes)):
        yield (
            Reason(Grade.BAD, "No trial was recorded.") if final else Reason(Grade.DOUBTFUL, "No trial yet.")
        )
        return
    reasons = Counter(outcome.reason for outcome in averager.outcomes if outcome.reason)
    rejected, untriggered = sum(reasons.pop(each, 0) for each in REASONS), reasons.pop(NO_TRIGGER, 0)
    if "lost-triggers" in alarms:
        yield Reason(_grade(untriggered / trials, _WITHOUT_TRIGGER), alarms["lost-triggers"])
    if "many-rejected" in alarms:
        yield Reason(_grade(rejected / trials, _REJECTED), alarms["many-rejected"])
    if grade := _grade(reasons.total() / trials, _LOST):
        lost = f"{reasons.total()} of {trials} trials were not delivered or recorded whole"
        yield Reason(grade, f"{lost}: {show_counts(reasons)}. Check the devices and the stream.")
    if final and (absent := [name for name in current.labeller.conditions() if not averager.accepted[name]]):
        grade = Grade.DOUBTFUL if averager.accepted else Grade.BAD
        yield Reason(grade, f"There is no accepted trial of {', '.join(absent)}.")
    if final and (
        empty := [name for name in current.labeller.sorter.selections if not averager.accepted[name]]
    ):
        yield Reason(Grade.DOUBTFUL, f"No accepted trial fits {', '.join(empty)}. Check analysis.conditions.")
    yield Reason(Grade.GOOD, f"{averager.trials_accepted} of {trials} trials are accepted.")


def _channels(current: AveragingRun) -> Iterator[Reason]:
    averager, settings = current.averager, current.averager.settings
    kinds = dict(zip(averager.info["ch_names"], averager.types, strict=True))
    bad, sensors = averager.bad_channels(), Counter(kind for kind in averager.types if kind in UNITS)
    counts = Counter(kinds[name] for name in bad if kinds[name] in UNITS)
    for kind, count in counts.items():
        if grade := _grade(count / sensors[kind], _BAD_CHANNELS):
            yield Reason(
                grade, f"{TYPE_NAMES[kind]}: {count} of {sensors[kind]} are bad. Mend them before going on."
            )
    reference = settings.reference if isinstance(settings.reference, tuple) else ()
    for name in bad:
        if name in (*settings.measured, *reference):
            role = "the reference" if name in reference else "to be measured"
            yield Reason(Grade.BAD, f"{name} is {role}, and is bad. Mend it before going on.")
    yield from (Reason(Grade.DOUBTFUL, text) for text in unit_notes(current))
    if sensors:
        yield Reason(
            Grade.GOOD, f"{sensors.total() - counts.total()} of {sensors.total()} channels are good."
        )


def _head(current: AveragingRun, head: HeadMovement | None, alarms: Mapping[str, str]) -> Iterator[Reason]:
    if head is None:
        if {"mag", "grad"} & set(current.averager.types) and current.recording.info["dev_head_t"]:
            yield Reason(Grade.GOOD, "The head is not tracked, so a movement would go unseen.")
        return
    if "head-moved" in alarms:
        is_far = head.distance > _BEYOND_COMPENSATION and head.share_away > _UNTRACKED
        yield Reason(Grade.BAD if is_far else Grade.DOUBTFUL, alarms["head-moved"])
    if head.is_unseen or head.share_unseen > _UNTRACKED:
        when = (
            "cannot be tracked now"
            if head.is_unseen
            else f"was not tracked in {head.share_unseen * 100:.0f} % of the trials"
        )
        yield Reason(Grade.DOUBTFUL, f"The head {when}. Check that its coils run, and are still taped on.")
    if current.head.is_unmatched:
        yield Reason(
            Grade.DOUBTFUL,
            "The head coils are not where they were digitised, so the header's position is taken for the "
            "first. Check that the digitisation is this person's.",
        )
    yield Reason(Grade.GOOD, f"The head has moved by at most {head.largest * 1e3:.1f} mm.")


def _responses(
    current: AveragingRun, conditions: Mapping[str, Condition], alarmed: set[str], final: bool
) -> Iterator[Reason]:
    """Each block's commonest condition must show one. A rare stimulus may have too few trials for that."""
    stimuli, commonest = current.job.protocol.stimuli, dict[str, Condition]()
    for condition in sorted(conditions.values(), key=lambda each: each.accepted):
        if condition.accepted and current.job.protocol.promises_a_response(condition.name):
            commonest[split_condition(condition.name)[0]] = condition
    for condition in (each for each in commonest.values() if each.name not in alarmed):
        stimulus = stimuli.get(split_condition(condition.name)[1])
        if condition.check.has_response:
            yield from _side(condition, {side_of(site) for site in stimulus.sites} if stimulus else set())
        else:
            trials = show_count(condition.accepted, "accepted trial")
            state, cure = ("", "More trials may show one.") if final else (" yet", "Keep going.")
            yield Reason(
                Grade.DOUBTFUL, f"{condition.name}: no response stands out{state}, after {trials}. {cure}"
            )
    plain = [condition for condition in conditions.values() if not condition.is_further]
    if found := sum(condition.check.has_response for condition in plain):
        begun = sum(bool(condition.accepted) for condition in plain)
        yield Reason(Grade.GOOD, f"A response stands out in {found} of {show_count(begun, 'condition')}.")


def _side(condition: Condition, sides: set[str]) -> Iterator[Reason]:
    """Swapped hands leave a response, and only its dipole shows them. The alarm waits for certainty."""
    if not ((dipole := condition.check.dipole) and len(sides) == 1):
        return
    if condition.check.is_faint:
        doubt = "its dipole could be noise, so its side is not confirmed. More trials would place it."
    elif (dipole.position[0] > 0) == ("right" in sides):
        doubt = "its dipole lies on the stimulated side. Check that the hands are not swapped."
    else:
        return
    yield Reason(Grade.DOUBTFUL, f"{condition.name} has a response, but {doubt}")
