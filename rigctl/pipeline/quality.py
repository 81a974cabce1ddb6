"""What is wrong with a recording.

An alarm is what the operator should fix while the participant is still there; docs/alarms.md gives each rule.
A note is what a reader of the results should know, and need not act on at once.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import mne
import numpy as np

from rigctl.acquisition.aligned.reconciler import NO_TRIGGER
from rigctl.acquisition.aligned.xdf_recording import OTHER_RATE
from rigctl.acquisition.scales import PLAUSIBLE
from rigctl.protocol.protocol import split_condition
from rigctl.protocol.reading.units import show_counts
from rigctl.protocol.rig import side_of
from rigctl.storage.alarms import Alarm
from rigctl_analysis.averaging import REASONS, Cause
from rigctl_analysis.inverse import CLEAR_DIPOLE

from .averaging import AveragingRun
from .idle import idle_measures, idle_settings
from .results import Condition

_STRENGTH_FOR_A_SIDE = CLEAR_DIPOLE + 1
_OFF_MIDLINE = 0.015
_TRIALS_FOR_A_SIDE = 20
_TRIALS_FOR_A_RESPONSE = 120
_RECENT = 40
_NOTABLY_REJECTED = 0.1
_MOST_REJECTED = 0.35
_KEEP_STILL = "Ask the participant to keep still and blink less, and look for metal or a loose electrode."


def find_alarms(current: AveragingRun, conditions: dict[str, Condition]) -> Iterator[Alarm]:
    yield from _triggers(current)
    yield from _rate(current)
    for name, condition in conditions.items():
        stimulus = current.job.protocol.stimuli.get(split_condition(name)[1])
        if stimulus and stimulus.kind != "tms":
            yield from _response(condition, stimulus.sites, current.averager.responses.scores.get(name, []))
    yield from _channels(current)
    yield from _rejections(current)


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
                name,
            )
    values = np.array(scores)
    if (lost_at := _vanished_at(values)) is not None:
        yield Alarm(
            "slipped-clip",
            f"{name}: the response vanished near accepted trial {lost_at}. {cure} Has it slipped?",
            name,
        )
    elif condition.accepted >= _TRIALS_FOR_A_RESPONSE and _is_silent(values) and not check.is_clear:
        yield Alarm(
            "no-response", f"{name}: no response after {condition.accepted} accepted trials. {cure}", name
        )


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
                f"{_cure_by_setting(current) or _KEEP_STILL}",
            )
            return


def _cure_by_setting(current: AveragingRun) -> str | None:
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


def find_notes(current: AveragingRun, *, final: bool) -> Iterator[str]:
    labeller, averager = current.labeller, current.averager
    yield from labeller.notes()
    if lost := Counter(o.reason for o in averager.outcomes if o.reason and o.reason not in REASONS):
        yield f"Trials lost before rejection: {show_counts(lost)}."
    yield from idle_settings(current)
    if not final:  # in the end each measure says so itself
        yield from idle_measures(current)
    elif not any(_rejections(current)) and (cure := _cure_by_setting(current)):
        rejected = sum(outcome.reason in REASONS for outcome in averager.outcomes)
        if rejected > _NOTABLY_REJECTED * len(averager.outcomes):
            yield f"{rejected} of {len(averager.outcomes)} trials are rejected. {cure}"
    if (continuous := averager.epocher.filter) and continuous.is_cramped:
        yield (
            "The recording is in stretches too short for its highpass or notch to settle. There a highpass "
            "takes off a stretch's straight line, and a notch its fitted hum, with some of the response."
        )
    if final and (absent := [name for name in labeller.conditions() if not averager.presented[name]]):
        yield f"The recording has no event of {', '.join(absent)}."
    if (model := current.check.model) and model.sphere.approximate:
        yield f"Dipole positions are approximate: the sphere is {model.sphere.basis}."
    if averager.settings.dipole and not (averager.settings.baseline or averager.settings.highpass):
        yield (
            "With no baseline or highpass, each channel's offset stays in the average and enters the dipole."
        )
    yield from _scanner_notes(averager.info, band.cutoff if (band := averager.settings.lowpass) else np.inf)
    yield from _unit_notes(current)


def _scanner_notes(info: mne.Info, lowpass: float) -> Iterator[str]:
    coils = [
        coil["coil_freq"]
        for meas in info["hpi_meas"][-1:]
        for coil in meas["hpi_coils"]
        if "coil_freq" in coil
    ]
    if info["hpi_subsystem"] and coils and min(coils) < min(lowpass, info["sfreq"] / 2):
        listed = ", ".join(f"{frequency:g}" for frequency in coils)
        yield (
            f"If the head-position coils were on, their signals at {listed} Hz are in the data. "
            "A lower lowpass removes them."
        )
    if info.get("maxshield"):
        yield (
            "This was recorded with active shielding, which distorts the fields. "
            "Apply SSS before trusting a dipole."
        )


def _unit_notes(current: AveragingRun) -> Iterator[str]:
    noise = current.averager.noise
    if noise.trials < 3:
        return
    types, levels = np.array(current.averager.types)[noise.picks], np.sqrt(noise.variances)
    for kind, (low, high, unit) in PLAUSIBLE.items():
        if (types == kind).any() and not low <= (level := float(np.median(levels[types == kind]))) <= high:
            yield (
                f"The {kind} channels have a noise of {level:.2g} {unit}, which is implausible. "
                "Check their unit."
            )
