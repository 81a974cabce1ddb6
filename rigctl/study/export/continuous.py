"""One signal as an MNE Raw that is never in memory as a whole, and its table of events."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.protocol.cues import Dose, DoseResolver
from rigctl.protocol.protocol import split_condition
from rigctl.protocol.rig import Rig
from rigctl.storage.names import THRESHOLDS
from rigctl.storage.trial_log import TrialRow, stored_doses
from rigctl.storage.writing import Rows, as_bids_asks, write_json, write_rows
from rigctl_analysis.averaging import BadSpan, Event

_VALUES_PER_PART = 10_000_000
_GAP = "BAD boundary"  # MNE's name, at which it rejects epochs and restarts filters
_COLUMNS = {
    "onset": ("When the stimulus reached the skin, from the first stored sample. Subtract no delay.", "s"),
    "duration": (
        "From the start of its first pulse to the end of its last, or the length of a bad span.",
        "s",
    ),
    "trial_type": (f'BLOCK/STIMULUS; "lost" for a trial that must not be averaged; "{_GAP}" at a gap.', None),
    "value": ("The stimulus's trigger code.", None),
    "sample": ("The sample of the onset, counted from 0.", None),
    "block": ("The name of the block in the protocol.", None),
    "stimulus": ("The name of the stimulus in the protocol.", None),
    "lost": ("Why the trial must not be averaged.", None),
    "block_number": ("The place of the block in the session, from 1.", None),
    "trial": ("The place of the trial in its block, from 1.", None),
    "sequence": ("The name of the sequence that the trial is, if it has several steps.", None),
    "step": ("The place of the stimulus in its sequence, from 1.", None),
    "pulses": ("How many pulses the train had at each site.", None),
    "rate": ("The rate of the train's pulses.", "Hz"),
    "kind": ("touch, electric, tms, cue, or none for an event without a stimulus.", None),
    "sites": (
        "Where the stimulus acted, as side-part-phalanx. Sites stimulated together are joined by +.",
        None,
    ),
    "valves": ("How many valves opened at each site.", None),
    "current": ("The current, signed by its polarity.", "mA"),
    "power": ("The share of the magnetic stimulator's greatest output.", "%"),
    "dose": ("What each site received, in words.", None),
    "device_lead": ("How long before the onset the device was fired, to make up for its delay.", "s"),
    "trigger_delay": ("How long after its trigger or marker the onset lies.", "s"),
    "response_time": ("From the onset to the participant's button press.", "s"),
    "response": ('The answer to the trial, in each of its rows; "none" if there was none in time.', None),
    "button": ("The button that the participant pressed.", None),
}


def read_continuous(
    stored: AnalysisInputs, scratch: Path, progress: Callable[[float], None]
) -> tuple[mne.io.BaseRaw, Rows, list[str]]:
    """The Raw, its table of events, and notes on how it was read.

    The Raw reads from files in `scratch`. Its samples are as recorded: no filter, no interpolation.
    """
    job = stored.job
    labeller, edits = job.open_labelled(), job.edits
    recording, info = labeller.recording, labeller.recording.info.copy()
    bad = {*info["bads"], *edits.bad_channels, *getattr(job.protocol.analysis, "bad_channels", ())}
    info["bads"] = [name for name in info["ch_names"] if name in bad - {*edits.good_channels}]
    events: list[Event] = []
    bad_spans: list[BadSpan] = []

    def batches() -> Iterator[NDArray[Any]]:
        waiting, size = [], 0
        for chunk in labeller.chunks(final=True):
            events.extend(chunk.events)
            bad_spans.extend(chunk.bad_spans)
            waiting.append(chunk.samples)
            if (size := size + chunk.samples.size) >= _VALUES_PER_PART:
                yield np.concatenate(waiting)
                waiting, size = [], 0
            progress(recording.progress)
        if size:
            yield np.concatenate(waiting)

    parts = []
    for number, samples in enumerate(batches()):
        path = scratch / f"part{number}_raw.fif"
        mne.io.RawArray(samples.T, info, verbose="error").save(path, verbose="error")
        parts.append(mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error"))
    if not parts:
        raise Refusal(f"{job.recordings[0]} holds no samples, so there is nothing to export.")
    raw = mne.concatenate_raws(parts, verbose="error").set_annotations(None)  # the parts have no seams
    return raw, _event_table(stored, raw, events, bad_spans), recording.notes


def _event_table(
    stored: AnalysisInputs, raw: mne.io.BaseRaw, events: list[Event], bad_spans: list[BadSpan]
) -> Rows:
    """Each stimulus is at the time at which it reached the skin."""
    sfreq, protocol = raw.info["sfreq"], stored.job.protocol
    deliveries, table = _deliveries(stored), []
    for event in events:
        block, name = split_condition(event.condition)
        stimulus, sample = protocol.stimuli[name], min(max(event.sample, 0), raw.n_times - 1)
        lost = event.lost or ("outside the recording" if sample != event.sample else None)
        delay = (
            (stimulus.delay if event.key is None else 0.0) if stored.job.delay is None else stored.job.delay
        )
        row = {
            "duration": stimulus.length,
            "trial_type": "lost" if lost else event.condition,
            "value": None if lost else stimulus.code,
            "sample": int(sample),
            "block": block or None,
            "stimulus": name,
            "lost": lost,
            "trigger_delay": delay or 0.0,
            **(dict(stimulus.train) if stimulus.train else {}),
        }
        if event.key is not None and event.key < len(stored.rows):
            row |= deliveries[event.key] | {"kind": stimulus.kind}
        table.append(row)
    for start, stop, reason in bad_spans:
        kind = _GAP if start == stop else f"BAD {reason}"
        table.append({"duration": (stop - start) / sfreq, "trial_type": kind, "sample": int(start)})
    return sorted(({"onset": row["sample"] / sfreq, **row} for row in table), key=lambda row: row["onset"])


def annotations_of(table: Rows) -> mne.Annotations:
    return mne.Annotations(*([row[key] for row in table] for key in ("onset", "duration", "trial_type")))


def write_events(path: Path, table: Rows, presentation: dict[str, str]) -> None:
    """With its sidecar. Columns that no row fills are left out."""
    columns = [
        key for key in _COLUMNS if key in ("onset", "duration") or any(r.get(key) is not None for r in table)
    ]
    write_rows(path, columns, ([row.get(key) for key in columns] for row in table), as_bids_asks)
    described = {
        key: {"Description": text} | ({"Units": unit} if unit else {})
        for key, (text, unit) in _COLUMNS.items()
        if key in columns
    }
    write_json(path.with_suffix(".json"), {**described, "StimulusPresentation": presentation})


def _deliveries(stored: AnalysisInputs) -> list[dict[str, Any]]:
    """For each trial that rigctl gave. A dose can change within a session, with new thresholds."""
    if not (stored.folder and stored.rows):
        return []
    rig, accounted = stored.folder.rig(), stored_doses(stored.folder.path)
    resolver = DoseResolver(stored.folder.protocol(), rig, stored.folder.thresholds().get(THRESHOLDS), False)

    def as_planned(row: TrialRow) -> tuple[Dose, ...]:
        """The first release kept no account, and the polarity only in words."""
        polarity = -1 if "negative" in row.dose else 1
        return tuple(replace(dose, polarity=polarity) for dose in resolver.doses(row.trial_type))

    return [_delivery(row, accounted.get(n) or as_planned(row), rig) for n, row in enumerate(stored.rows)]


def _delivery(row: TrialRow, doses: tuple[Dose, ...], rig: Rig) -> dict[str, Any]:
    return {
        **{
            key: getattr(row, key)
            for key in (
                "block_number",
                "trial",
                "dose",
                "response_time",
                "button",
                "sequence",
                "step",
                "response",
            )
        },
        **({"pulses": row.pulses} if row.rate else {}),
        "sites": "+".join(dose.site for dose in doses) or None,
        "valves": _shared([dose.valves for dose in doses if dose.kind == "touch"]),
        "current": _shared([dose.polarity * dose.current * 1e3 for dose in doses if dose.kind == "electric"]),
        "power": _shared([dose.power for dose in doses if dose.kind == "tms"]),
        "device_lead": _shared([rig.sites[dose.site].delay for dose in doses]),
    }


def _shared(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else None
