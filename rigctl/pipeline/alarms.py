"""What the operator should fix while the participant is still there. docs/alarms.md gives each rule."""

from collections import Counter
from collections.abc import Iterator
from itertools import dropwhile, islice, takewhile

from scipy.special import bdtrc

from rigctl.acquisition.aligned.reconciler import NO_TRIGGER
from rigctl.acquisition.aligned.xdf_recording import OTHER_RATE
from rigctl.protocol.protocol import Stimulus, split_condition
from rigctl.protocol.rig import side_of
from rigctl.storage.alarms import Alarm
from rigctl_analysis.averaging import REASONS, Averager, Cause

from .averaging import AveragingRun
from .head import HeadMovement, way_back
from .results import Condition

_STRENGTH_FOR_A_SIDE = 5.5  # a dipole that has only just left the noise may still be far off
_OFF_MIDLINE = 0.015
_TRIALS_FOR_A_SIDE = 20
# The accepted trials by which even a weak response is in sight, in whole-head MEG and in other recordings.
NO_RESPONSE_AFTER = (60, 300)
# In MEG the wait is also over after this many trials of any kind, if so many of them are the accepted ones.
_LONGEST_WAIT, _FEWEST_TO_JUDGE = 75, 35
_AFTER_SII = 0.15  # seconds; in a shorter epoch only the weak early response shows
_WHOLE_HEAD = 100  # MEG channels
_RECENT = 40
_FEW_TRIALS = 0.05
_MOST_REJECTED, _USUALLY_REJECTED, _BY_CHANCE = 0.35, 0.25, 0.001
_KEEP_STILL = "Ask the participant to keep still and blink less, and look for metal or a loose electrode."


def find_alarms(current: AveragingRun, conditions: dict[str, Condition]) -> Iterator[Alarm]:
    yield from _triggers(current)
    yield from _rate(current)
    for name, condition in conditions.items():
        if current.job.protocol.promises_a_response(name):
            stimulus = current.job.protocol.stimuli[split_condition(name)[1]]
            yield from _response(condition, stimulus, current.averager)
    yield from _channels(current)
    yield from rejection_alarms(current)


def head_alarms(head: HeadMovement | None, *, final: bool) -> Iterator[Alarm]:
    """Live while the head is away, and in the end if it was so for more than a few trials."""
    if head and final and head.share_away > _FEW_TRIALS:
        yield Alarm(
            "head-moved",
            f"The head moved by up to {head.largest * 1e3:.0f} mm, and was over {head.limit * 1e3:g} mm from "
            f"its start in {head.share_away * 100:.0f} % of the trials. The analysis allows for that, but "
            "pad the head before another run.",
        )
    elif head and not final and head.is_away:
        yield Alarm(
            "head-moved",
            f"The head is {head.distance * 1e3:.0f} mm from where it was at the first trial. "
            f"Ask the participant to move it {way_back(head.now, head.start)}.",
        )


def _rate(current: AveragingRun) -> Iterator[Alarm]:
    if lost := sum(outcome.reason == OTHER_RATE for outcome in current.averager.outcomes):
        yield Alarm(
            "rate-changed",
            f"The stream has left its rate of {current.averager.info['sfreq']:g} Hz, which has cost {lost} "
            "trials. Set the amplifier's app back to that rate.",
        )


def _triggers(current: AveragingRun) -> Iterator[Alarm]:
    if (reconciler := current.labeller.reconciler) is None:
        return
    outcomes, channel = current.averager.outcomes, current.recording.trigger_channel
    if missing := sum(outcome.reason == NO_TRIGGER for outcome in outcomes):
        yield Alarm(
            "lost-triggers",
            f"{missing} of {len(outcomes)} triggers were sent but not recorded on {channel}. "
            "Check the trigger cable, and the channel and mask in the rig.",
        )
    if reconciler.wrong_codes:
        pairs = ", ".join(f"{sent} as {seen}" for (sent, seen), _ in reconciler.wrong_codes.most_common(3))
        yield Alarm(
            "wrong-code",
            f"{reconciler.wrong_codes.total()} triggers were recorded with the wrong code ({pairs}). "
            "A line may be stuck or swapped: rigctl doctor finds it.",
        )


def _response(condition: Condition, stimulus: Stimulus, averager: Averager) -> Iterator[Alarm]:
    sites, response = stimulus.sites, averager.responses.conditions[condition.name]
    name, check, sides = condition.name, condition.check, {side_of(site) for site in sites}
    cure = f"Check the clip or electrode{' at ' + ' and '.join(sites) if sites else ''}."
    if check.dipole and len(sides) == 1 and condition.accepted >= _TRIALS_FOR_A_SIDE:
        x = check.dipole.position[0]
        side = "right" if x > 0 else "left"
        if check.strength > _STRENGTH_FOR_A_SIDE and abs(x) > _OFF_MIDLINE and side in sides:
            yield Alarm(
                "swapped-hands",
                f"{name}: the response is in the {side} hemisphere, on the stimulated side. "
                "Are the hands swapped?",
                name,
            )
    if (lost_at := response.vanished_at()) is not None:
        yield Alarm(
            "slipped-clip",
            f"{name}: the response vanished near accepted trial {lost_at}. {cure} Has it slipped?",
            name,
        )
    elif response.is_absent(_due(name, stimulus, averager)) and check.is_faint and not check.is_found:
        if earlier := _earlier_with_response(name, averager):
            yield Alarm(
                "slipped-clip",
                f"{name}: the response that {earlier} had is gone. {cure} Has it slipped?",
                name,
            )
        else:
            yield Alarm(
                "no-response", f"{name}: no response after {condition.accepted} accepted trials. {cure}", name
            )


def _earlier_with_response(name: str, averager: Averager) -> str | None:
    """A condition of the same stimulus, in a block before."""
    responses, stimulus = averager.responses.conditions, split_condition(name)[1]
    before = takewhile(name.__ne__, averager.presented)
    return next((n for n in before if split_condition(n)[1] == stimulus and responses[n].was_found), None)


def _due(name: str, stimulus: Stimulus, averager: Averager) -> int:
    in_meg, otherwise = NO_RESPONSE_AFTER
    if stimulus.no_response_after:
        return stimulus.no_response_after
    is_whole_head = averager.types.count("grad") + averager.types.count("mag") >= _WHOLE_HEAD
    if not is_whole_head or averager.settings.epoch[1] < _AFTER_SII:
        return otherwise
    first = list(islice(dropwhile(lambda o: o.event.condition != name, averager.outcomes), _LONGEST_WAIT))
    accepted = sum(o.event.condition == name and not o.reason for o in first)
    return min(accepted, in_meg) if len(first) == _LONGEST_WAIT and accepted >= _FEWEST_TO_JUDGE else in_meg


def _channels(current: AveragingRun) -> Iterator[Alarm]:
    by_fault: dict[str, list[str]] = {}
    reference = [current.averager.info["ch_names"][index] for index in current.averager.reference.named]
    for name, why in current.averager.found_bad().items():
        by_fault.setdefault(why, []).append(name)
    for why, names in by_fault.items():
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        text = (
            f"{listed} {'is' if len(names) == 1 else 'are'} {why}, and left out of rejection and the dipole."
        )
        if in_reference := [name for name in names if name in reference]:
            text += f" The reference still holds {' and '.join(in_reference)}: mend it, or choose another."
        yield Alarm(
            "flat-channel" if why == "flat" else "noisy-channel",
            text,
            why,
        )


def rejection_alarms(current: AveragingRun) -> Iterator[Alarm]:
    judged = [o for o in current.averager.outcomes if o.reason is None or o.reason in REASONS]
    for trials, least, most in ((judged, 20, _MOST_REJECTED), (judged[-_RECENT:], _RECENT, 0.6)):
        lost = Counter((outcome.reason, outcome.channel) for outcome in trials if outcome.reason)
        # Blinks alone cost up to a quarter of long epochs, and in a short stretch more by chance.
        is_chance = bdtrc(lost.total() - 1, len(trials), _USUALLY_REJECTED) > _BY_CHANCE
        if len(trials) >= least and lost.total() > most * len(trials) and not is_chance:
            (reason, channel), _ = lost.most_common(1)[0]
            yield Alarm(
                "many-rejected",
                f"Too many trials are rejected: {lost.total()} of {'' if trials is judged else 'the last '}"
                f"{len(trials)}, most often for {reason} at {channel}. "
                f"{cure_by_setting(current) or _KEEP_STILL}",
            )
            return


def cure_by_setting(current: AveragingRun) -> str | None:
    if not (likely := current.averager.causes.likely()):
        return None
    mains = current.averager.info["line_freq"]

    def words(cause: Cause) -> tuple[str, str]:
        if cause.kind == "hum":
            value = "true" if cause.frequency == mains else f'"{cause.frequency:g} Hz"'
            return f"hum at {cause.frequency:g} Hz", f"notch = {value}"
        if cause.kind == "drift":
            return "offset or drift", "a highpass"
        return "noise that all electrodes share", 'reference = "average"'

    causes = dict.fromkeys(words(cause)[0] for together in likely for cause in together)
    cures = ", or ".join(" and ".join(words(cause)[1] for cause in together) for together in likely)
    return f"Most would pass without {' and '.join(causes)}. Under [analysis], add {cures}."
