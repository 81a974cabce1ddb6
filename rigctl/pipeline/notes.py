"""What a reader of the results should know, and the operator need not act on at once."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from rigctl.acquisition.scales import PLAUSIBLE
from rigctl.protocol.reading.units import show_counts
from rigctl_analysis.averaging import REASONS

from .alarms import cure_by_setting, rejection_alarms
from .averaging import AveragingRun
from .idle import idle_measures, idle_settings

_NOTABLY_REJECTED = 0.1
_WINDOWS_TO_TRACK, _NOTABLY_LOOSE = 20, 0.05
_TRIALS_FOR_DRIFT = 30
_NOTABLE_DRIFT = 2.0  # at the end of the epoch, in standard deviations of the average's noise


def find_notes(current: AveragingRun, *, final: bool) -> Iterator[str]:
    labeller, averager = current.labeller, current.averager
    yield from labeller.notes()
    if lost := Counter(o.reason for o in averager.outcomes if o.reason and o.reason not in REASONS):
        yield f"Trials lost before rejection: {show_counts(lost)}."
    yield from idle_settings(current)
    if not final:  # in the end each measure says so itself
        yield from idle_measures(current)
    elif not any(rejection_alarms(current)) and (cure := cure_by_setting(current)):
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
    yield from _drift_notes(current)
    yield from _scanner_notes(current)
    yield from unit_notes(current)


def _drift_notes(current: AveragingRun) -> Iterator[str]:
    averager = current.averager
    if not (averager.noise.trials and averager.accepted):
        return
    name, trials = averager.accepted.most_common(1)[0]
    if trials < _TRIALS_FOR_DRIFT or (drift := averager.drift(name)) is None:
        return
    noise = np.sqrt(averager.noise_variances() / trials)
    if np.mean(np.abs(drift[averager.noise.picks, -1]) > _NOTABLE_DRIFT * noise) > 0.25:
        yield (
            "A steady drift stands out of the averages' noise. SNR and the quick dipole are taken without "
            "it, but it is in the averages and all other measures. Under [analysis], add a highpass."
        )


def _scanner_notes(current: AveragingRun) -> Iterator[str]:
    info, head = current.recording.info, current.head
    if head.windows_with_coils > _WINDOWS_TO_TRACK and not head.fits and head.follows:
        yield (
            "The head coils run, and their signals are taken out, but they give no position. That needs "
            "three coils in the helmet, sensor positions, and the digitised coils or a header's position."
        )
    for coil, fits in sorted(head.left_out.items()):
        if fits > _NOTABLY_LOOSE * head.fits:
            yield (
                f"The head coil at {head.coil_name(coil)} has come loose or is not seen. "
                f"It is left out of {100 * fits / head.fits:.0f} % of the positions."
            )
    if info.get("maxshield"):
        yield (
            "This was recorded with active shielding, which distorts the fields. "
            "Apply SSS before trusting a dipole."
        )


def unit_notes(current: AveragingRun) -> Iterator[str]:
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
