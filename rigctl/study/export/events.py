"""The table of events, with each stimulus at the time at which it reached the skin."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne

from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.protocol.cues import Dose
from rigctl.protocol.doses import DoseResolver
from rigctl.protocol.rig import Rig
from rigctl.protocol.thresholds import Thresholds
from rigctl.storage.trial_log import TrialRow
from rigctl.storage.writing import Rows, as_bids_asks, write_json, write_rows

from .continuous import Continuous

_GAP = "BAD boundary"  # MNE's name, at which it rejects epochs and restarts filters
_COLUMNS = {
    "onset": ("When the stimulus reached the skin, from the first stored sample. Subtract no delay.", "s"),
    "duration": ("How long the valves were open or the current flowed, or the length of a bad span.", "s"),
    "trial_type": (f'BLOCK/STIMULUS; "lost" for a trial that must not be averaged; "{_GAP}" at a gap.', None),
    "value": ("The stimulus's trigger code.", None),
    "sample": ("The sample of the onset, counted from 0.", None),
    "block": ("The name of the block in the protocol.", None),
    "stimulus": ("The name of the stimulus in the protocol.", None),
    "lost": ("Why the trial must not be averaged.", None),
    "block_number": ("The place of the block in the session, from 1.", None),
    "trial": ("The place of the trial in its block, from 1.", None),
    "kind": ("touch, electric or tms.", None),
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
    "button": ("The button that the participant pressed.", None),
}


def event_table(stored: AnalysisInputs, continuous: Continuous) -> Rows:
    sfreq, protocol = continuous.raw.info["sfreq"], stored.job.protocol
    doses, table = dict(_doses(stored)), []
    for event in continuous.events:
        block, _, name = event.condition.rpartition("/")
        stimulus, sample = protocol.stimuli[name], min(max(event.sample, 0), continuous.raw.n_times - 1)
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
        }
        if event.key is not None and event.key < len(stored.rows):
            row |= _delivery(stored.rows[event.key], *doses.get(name, ((), None)))
        table.append(row)
    for start, stop, reason in continuous.holes:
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


def _doses(stored: AnalysisInputs) -> Iterator[tuple[str, tuple[tuple[Dose, ...], float | None]]]:
    """Of each stimulus that rigctl delivered, with the delay of its sites."""
    if not (stored.folder and stored.rows):
        return
    rig, protocol = Rig.load(stored.folder.path / "rig.toml"), stored.job.protocol
    thresholds = Thresholds.load(path) if (path := stored.folder.path / "thresholds.toml").exists() else None
    resolver = DoseResolver(protocol, rig, thresholds, False)
    for name in protocol.delivered():
        doses = resolver.doses(name)
        yield name, (doses, _shared([rig.sites[dose.site].delay for dose in doses]))


def _delivery(row: TrialRow, doses: tuple[Dose, ...], lead: float | None) -> dict[str, Any]:
    sign = -1 if "negative" in row.dose else 1  # alternating polarity is known only from the log
    return {
        **{key: getattr(row, key) for key in ("block_number", "trial", "dose", "response_time", "button")},
        "kind": _shared([dose.kind for dose in doses]),
        "sites": "+".join(dose.site for dose in doses) or None,
        "valves": _shared([dose.valves for dose in doses if dose.kind == "touch"]),
        "current": _shared([sign * dose.current * 1e3 for dose in doses if dose.kind == "electric"]),
        "power": _shared([dose.power for dose in doses if dose.kind == "tms"]),
        "device_lead": lead,
    }


def _shared(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else None
