"""What the operator should fix while the participant is still there. docs/alarms.md gives each rule."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from rigctl.acquisition.aligned.reconciler import NO_TRIGGER
from rigctl.protocol.site import side_of
from rigctl_analysis.averaging import REASONS
from rigctl_analysis.inverse import CLEAR_DIPOLE

from .averaging import AveragingRun
from .results import Alarm, Condition

_STRENGTH_FOR_A_SIDE = CLEAR_DIPOLE + 1
_OFF_MIDLINE = 0.015
_TRIALS_FOR_A_SIDE = 20
_TRIALS_FOR_A_RESPONSE = 120
_RECENT = 40
_MOST_REJECTED = 0.35


def find_alarms(current: AveragingRun, conditions: dict[str, Condition]) -> Iterator[Alarm]:
    yield from _triggers(current)
    for name, condition in conditions.items():
        stimulus = current.job.protocol.stimuli.get(name.rpartition("/")[2])
        if stimulus and stimulus.kind != "tms":
            yield from _response(condition, stimulus.sites, current.averager.responses.scores.get(name, []))
    yield from _channels(current)
    yield from _rejections(current)


def _triggers(current: AveragingRun) -> Iterator[Alarm]:
    if (reconciler := current.labeller.reconciler) is None:
        return
    outcomes, channel = current.averager.outcomes, current.source.trigger_channel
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


def _response(condition: Condition, sites: Sequence[str], scores: Sequence[float]) -> Iterator[Alarm]:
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
            )
    values = np.array(scores)
    if (lost_at := _vanished_at(values)) is not None:
        yield Alarm(
            "slipped-clip",
            f"{name}: the response vanished near accepted trial {lost_at}. {cure} Has it slipped?",
        )
    elif condition.accepted >= _TRIALS_FOR_A_RESPONSE and _is_silent(values) and not check.is_clear:
        yield Alarm("no-response", f"{name}: no response after {condition.accepted} accepted trials. {cure}")


def _is_silent(scores: np.ndarray) -> bool:
    known = scores[~np.isnan(scores)]
    return len(known) > 2 and bool(known.mean() < 3 * known.std() / np.sqrt(len(known)))


def _vanished_at(scores: np.ndarray) -> int | None:
    """The best split between trials with a response and a stretch that has next to none."""
    skipped = int(np.isnan(scores).sum())
    known = scores[~np.isnan(scores)]
    if len(known) < 30:
        return None
    scatter = np.diff(known).std() / np.sqrt(2)
    sums = np.concatenate([[0.0], np.cumsum(known)])
    best, place = 0.0, None
    for length in (12, 20, 30, 45, 70, 100):
        splits = np.arange(15, len(known) - length + 1)
        # Against the trials just before, since SII habituates over minutes.
        reference = np.minimum(splits, 100)
        before = (sums[splits] - sums[splits - reference]) / reference
        after = (sums[splits + length] - sums[splits]) / length
        drop = (before - after) / (scatter * np.sqrt(1 / reference + 1 / length))
        below_half = (before / 2 - after) / (scatter * np.sqrt(1 / (4 * reference) + 1 / length))
        evidence = np.where((drop > 5.5) & (below_half > 2.5) & (after < before / 4), drop, 0.0)
        if evidence.max(initial=0.0) > best:
            best, place = evidence.max(), skipped + int(splits[evidence.argmax()]) + 1
    return place


def _channels(current: AveragingRun) -> Iterator[Alarm]:
    by_fault: dict[str, list[str]] = {}
    for name, why in current.averager.found_bad().items():
        by_fault.setdefault(why, []).append(name)
    for why, names in by_fault.items():
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        yield Alarm(
            "flat-channel" if why == "flat" else "noisy-channel",
            f"{listed} {'is' if len(names) == 1 else 'are'} {why}, and left out of rejection and the dipole.",
        )


def _rejections(current: AveragingRun) -> Iterator[Alarm]:
    judged = [o for o in current.averager.outcomes if o.reason is None or o.reason in REASONS]
    for trials, least, most in ((judged, 20, _MOST_REJECTED), (judged[-_RECENT:], _RECENT, 0.6)):
        lost = Counter((outcome.reason, outcome.channel) for outcome in trials if outcome.reason)
        if len(trials) >= least and lost.total() > most * len(trials):
            (reason, channel), _ = lost.most_common(1)[0]
            yield Alarm(
                "many-rejected",
                f"Too many trials are rejected: {lost.total()} of {'' if trials is judged else 'the last '}"
                f"{len(trials)}, most often for {reason} at {channel}. "
                "Ask the participant to keep still and blink less, and look for metal or a loose electrode.",
            )
            return
