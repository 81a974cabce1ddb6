"""What a reader of the results should know, and need not act on at once."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import mne
import numpy as np

from rigctl_analysis.averaging import REASONS

from .averaging import AveragingRun

# Of one trial's noise: far outside these, the unit is more likely wrong than the recording.
_PLAUSIBLE = {"eeg": (3e-8, 2e-3, "V"), "mag": (1e-15, 1e-9, "T"), "grad": (1e-14, 1e-8, "T/m")}


def find_notes(current: AveragingRun, *, final: bool) -> Iterator[str]:
    labeller, averager = current.labeller, current.averager
    yield from current.source.notes
    if pooled := labeller.pooled():
        yield f"The recording does not name its blocks, so these are pooled over them: {', '.join(pooled)}."
    if labeller.unknown_codes:
        yield (
            "Trigger codes that the protocol does not name were ignored: "
            f"{_counted(labeller.unknown_codes)}. "
            "If buttons or status bits are mixed into the codes, give a trigger mask."
        )
    if labeller.unknown_markers:
        commonest = labeller.unknown_markers.most_common(1)[0][0][:40]
        cure = f' To average one, write marker = "{commonest}" under a stimulus.' * (not averager.outcomes)
        yield (
            "Markers that the protocol does not name were ignored: "
            f"{_counted(labeller.unknown_markers)}.{cure}"
        )
    if labeller.reconciler and labeller.reconciler.extra:
        yield f"Triggers that rigctl did not send were ignored: {_counted(labeller.reconciler.extra)}."
    if lost := Counter(o.reason for o in averager.outcomes if o.reason and o.reason not in REASONS):
        yield f"Trials lost before rejection: {_counted(lost)}."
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


def _counted(counts: Counter[Any]) -> str:
    listed = ", ".join(f"{str(key)[:40]} ({count}×)" for key, count in counts.most_common(6))
    return listed + (f" and {len(counts) - 6} more" if len(counts) > 6 else "")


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
    for kind, (low, high, unit) in _PLAUSIBLE.items():
        if (types == kind).any() and not low <= (level := float(np.median(levels[types == kind]))) <= high:
            yield (
                f"The {kind} channels have a noise of {level:.2g} {unit}, which is implausible. "
                "Check their unit."
            )
