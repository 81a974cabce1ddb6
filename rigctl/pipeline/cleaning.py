"""Cleans a whole recording, in memory, between labelling and averaging."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rigctl.errors import Refusal
from rigctl.protocol.analysis.cleaning import DirectedFilter, FiltersSection, Ica, Sss
from rigctl.protocol.analysis.methods import Methods
from rigctl_analysis import preprocessing
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import Artifacts, Averager, BadSpan, Event, EventChunk
from rigctl_analysis.inverse import QuickFitter

from .averaging import AveragingRun
from .head import earlier_position
from .methods.interface import Progress
from .methods.refilter import apply_filters


class CleanedRun(AveragingRun):
    """Takes the events of a finished pass, and averages its cleaned samples."""

    def __init__(self, plain: AveragingRun, progress: Progress) -> None:
        self.job, self.recording, self.labeller = plain.job, plain.recording, plain.labeller
        self.head, path = plain.head, plain.head.path
        assert self.job.protocol.analysis
        samples = np.empty((plain.averager.epocher.samples_seen, plain.recording.info["nchan"]))
        events: list[Event] = []
        bad_spans: list[BadSpan] = []
        filled = 0
        for chunk in plain.chunks_again():
            samples[filled : (filled := filled + len(chunk.samples))] = chunk.samples
            events += chunk.events
            bad_spans += chunk.bad_spans
        # Before any filter, through which an artefact would ring.
        artifacts = Artifacts(plain.averager.layout.artifact)
        for event in (event for event in events if event.artifact):
            artifacts.add(event)
        artifacts.interpolate(samples, 0)
        raw = mne.io.RawArray(samples.T, plain.recording.info, verbose="error")
        raw.info["bads"] = [name for name in plain.averager.bad_channels() if name in raw.ch_names]
        sfreq, settings = raw.info["sfreq"], plain.averager.settings
        for span in bad_spans:
            name = "BAD boundary" if span.stop > span.start else "EDGE boundary"
            raw.annotations.append(span.start / sfreq, (span.stop - span.start) / sfreq, name)
        # Those that were recorded are marked in `raw.info`, from which cleaning may take them.
        settings = replace(settings, bad_channels=tuple({*settings.bad_channels} - {*raw.ch_names}))

        def judge_again(filtered: mne.io.BaseRaw) -> None:
            """A channel that only hummed or drifted is good now."""
            found = plain.averager.found_bad()
            filtered.info["bads"] = [name for name in filtered.info["bads"] if name not in found]
            if found:
                chunk = EventChunk(filtered.get_data().T, events, bad_spans)
                filtered.info["bads"] += list(_fed(Averager(filtered.info, settings), chunk).found_bad())

        head_pos = None
        plain.averager.head.renew(exactly=True)
        if (mean := plain.averager.head.position) is not None and self.job.protocol.analysis.clean.sss:
            raw.info["dev_head_t"], head_pos = mne.Transform("meg", "head", mean), path.steps(sfreq)
        raw, self.cleaning = clean(raw, self.job.protocol.analysis, progress, judge_again, head_pos)
        is_still = bool(self.job.protocol.analysis.clean.sss)
        self._chunk = EventChunk(raw.get_data().T, events, bad_spans)
        self.averager = _fed(self._new_averager(raw.info, settings, None if is_still else path), self._chunk)
        if self.averager.stale:
            self.averager = _fed(self.averager.successor(None if is_still else path), self._chunk)
        self.check = QuickFitter(self.averager)

    def chunks_again(self) -> Iterator[EventChunk]:
        yield self._chunk


def _fed(averager: Averager, whole: EventChunk) -> Averager:
    averager.feed(whole)
    averager.finish()
    return averager


def clean(
    raw: mne.io.BaseRaw,
    methods: Methods,
    progress: Progress,
    after_filters: Callable[[mne.io.BaseRaw], None] = lambda _: None,
    head_pos: Array | None = None,
) -> tuple[mne.io.BaseRaw, list[str]]:
    """The cleaned recording, for which `raw` is given up, and a note on each stage.

    The bad channels are those of `raw.info`, which `after_filters` may change for the stages that follow.
    SSS brings the head from `head_pos` to the position in `raw.info`.
    """
    if not (stages := [key for key in _STAGES if getattr(methods.clean, key)]):
        return raw, []
    raw, notes = raw.load_data(verbose="error"), []
    for pick in mne.pick_types(raw.info, meg=True, eeg=True):
        if not np.isfinite(raw.get_data([pick])).all():
            raise Refusal(
                f"analysis.clean: {raw.ch_names[pick]} holds values that are not finite, which cleaning "
                "would spread. List it in bad_channels, or analyse without cleaning."
            )
    filters = [key for key in stages if key in ("notch", "highpass", "lowpass")]
    for done, key in enumerate(stages):
        progress(f"Cleaning: {key}", done / len(stages))
        try:
            stage = partial(_sss, head_pos=head_pos) if key == "sss" else _STAGES[key]
            raw, note = stage(getattr(methods.clean, key), raw)
        except (ValueError, RuntimeError, OSError) as error:
            cause = str(error).rstrip(".")
            raise Refusal(f"analysis.clean.{key}: {cause}. Correct or remove this step.") from error
        notes.append(note)
        if key in filters[-1:]:
            after_filters(raw)
    progress("Cleaning", 1.0)
    return raw, notes


def _sss(table: Sss, raw: mne.io.BaseRaw, head_pos: Array | None = None) -> tuple[mne.io.BaseRaw, str]:
    destination, place = None, "its mean position"
    if isinstance(table.destination, str):
        destination, place = (
            earlier_position(Path(table.destination)),
            f"the position of {Path(table.destination).name}",
        )
    elif table.destination:
        destination, place = np.eye(4), "the protocol's position"
        destination[:3, 3] = table.destination
    options: dict[str, Any] = {**dict(table), "destination": destination, "head_pos": head_pos}
    raw, rebuilt = preprocessing.sss(raw, **options)
    also = f", and rebuilt {', '.join(rebuilt)}" if rebuilt else ""
    note = f"{'Temporal ' if table.temporal else ''}SSS removed fields from outside the helmet{also}."
    if head_pos is not None:
        return raw, f"{note} It compensated the head's movement, and brought it to {place}."
    return raw, f"{note} It brought the head to {place}." if table.destination else note


def _notch(frequencies: tuple[float, ...], raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    for frequency in frequencies:
        preprocessing.notch(raw, frequency)
    return raw, f"A notch removed {', '.join(f'{frequency:g}' for frequency in frequencies)} Hz."


def _filter(key: str, band: DirectedFilter, raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    apply_filters(raw, FiltersSection(**{key: band}))
    way = "forward" if band.forward else "zero-phase"
    return raw, f"The recording went through a {way} {key} at {band.cutoff:g} Hz, {band.slope:g} dB/oct."


def _ica(table: Ica, raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    removed, unseen = preprocessing.remove_components(raw, **dict(table))
    parts = [
        f"in {modality.upper()} " + " and ".join(f"{count} of {kind}" for kind, count in counts.items())
        for modality, counts in removed.items()
    ]
    note = f"Components that ICA removed: {'; '.join(parts) or 'none, for lack of channels'}."
    return raw, " ".join([note, *(_UNSEEN[kind] for kind in unseen)])


_UNSEEN = {
    "blinks": "It left the blinks, since no EOG or sensor position shows the eyes: give eye_channel.",
    "heartbeat": "It left the heartbeat, which only an ECG or MEG channel shows: give heart_channel.",
}


def _interpolate(_: bool, raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, str]:
    rebuilt = preprocessing.interpolate(raw)
    return raw, f"Interpolated: {', '.join(rebuilt) or 'none, as no bad channel has a position'}."


# By key, in their order: SSS needs unfiltered data, and rebuilt channels would cost ICA its rank.
_STAGES: dict[str, Callable[[Any, mne.io.BaseRaw], tuple[mne.io.BaseRaw, str]]] = {
    "sss": _sss,
    "notch": _notch,
    "highpass": partial(_filter, "highpass"),
    "lowpass": partial(_filter, "lowpass"),
    "ica": _ica,
    "interpolate": _interpolate,
}
