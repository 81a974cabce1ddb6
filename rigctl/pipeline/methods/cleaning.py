"""Cleans a whole recording before the core averages it."""

from collections.abc import Callable
from functools import partial

import mne
import numpy as np

from rigctl.errors import Refusal
from rigctl.protocol.analysis.cleaning import Clean, FiltersSection, Ica, Sss
from rigctl.protocol.analysis.methods import Methods
from rigctl_analysis import preprocessing

Stage = Callable[[mne.io.BaseRaw], tuple[mne.io.BaseRaw, str]]


def clean(
    raw: mne.io.BaseRaw, methods: Methods, progress: Callable[[str, float], None]
) -> tuple[mne.io.BaseRaw, list[str]]:
    """A cleaned copy, in memory, and a note on each stage. The bad channels are those of `raw.info`."""
    if not (stages := _stages(methods.clean)):
        return raw, []
    raw, notes = raw.copy().load_data(verbose="error"), []
    for pick in mne.pick_types(raw.info, meg=True, eeg=True):
        if not np.isfinite(raw.get_data([pick])).all():
            raise Refusal(
                f"analysis.clean: {raw.ch_names[pick]} holds values that are not finite, which cleaning "
                "would spread. List it in bad_channels, or analyse without cleaning."
            )
    for done, (key, stage) in enumerate(stages.items()):
        progress(f"Cleaning: {key}", done / len(stages))
        try:
            raw, note = stage(raw)
        except (ValueError, RuntimeError, OSError) as error:
            cause = str(error).rstrip(".")
            raise Refusal(f"analysis.clean.{key}: {cause}. Correct or remove this step.") from error
        notes.append(note)
    progress("Cleaning", 1.0)
    return raw, notes


def apply_filters(signals: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked, filters: FiltersSection) -> None:
    if band := filters.highpass:
        preprocessing.butterworth(signals, band.cutoff, None, band.order, forward=band.forward)
    if band := filters.lowpass:
        preprocessing.butterworth(signals, None, band.cutoff, band.order, forward=band.forward)


def _stages(table: Clean) -> dict[str, Stage]:
    """In their order: SSS needs unfiltered data, and rebuilt channels would cost ICA its rank."""
    stages: dict[str, Stage] = {}
    if table.sss:
        stages["sss"] = partial(_sss, table.sss)
    if table.notch:
        stages["notch"] = partial(_notch, table.notch)
    for key in ("highpass", "lowpass"):
        if getattr(table, key):
            stages[key] = partial(_filter, table, key)
    if table.ica:
        stages["ica"] = partial(_ica, table.ica)
    if table.interpolate:
        stages["interpolate"] = _interpolate
    return stages


def _sss(table: Sss, raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    raw, rebuilt = preprocessing.sss(raw, **dict(table))
    also = f", and rebuilt {', '.join(rebuilt)}" if rebuilt else ""
    return raw, f"{'Temporal ' if table.temporal else ''}SSS removed fields from outside the helmet{also}."


def _notch(frequencies: tuple[float, ...], raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    for frequency in frequencies:
        preprocessing.notch(raw, frequency)
    return raw, f"A notch removed {', '.join(f'{frequency:g}' for frequency in frequencies)} Hz."


def _filter(table: Clean, key: str, raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    band = getattr(table, key)
    apply_filters(raw, FiltersSection(**{key: band}))
    way = "forward" if band.forward else "zero-phase"
    return raw, f"The recording went through a {way} {key} at {band.cutoff:g} Hz, {band.slope:g} dB/oct."


def _ica(table: Ica, raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    parts = [
        f"in {modality.upper()} " + " and ".join(f"{count} of {kind}" for kind, count in counts.items())
        for modality, counts in preprocessing.remove_components(raw, **dict(table)).items()
    ]
    return raw, f"Components that ICA removed: {'; '.join(parts) or 'none, for lack of channels'}."


def _interpolate(raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    rebuilt = preprocessing.interpolate(raw)
    return raw, f"Interpolated: {', '.join(rebuilt) or 'none, as no bad channel has a position'}."
