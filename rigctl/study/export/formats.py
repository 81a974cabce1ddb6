"""Writes one signal in each format."""

import json
from pathlib import Path

import mne
import mne_bids

from rigctl.acquisition.description import is_simulated
from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.storage.writing import Rows, write_json

from .events import annotations_of


def write_fif(raw: mne.io.BaseRaw, table: Rows, stem: Path) -> None:
    raw.set_annotations(annotations_of(table), verbose="error")
    raw.save(stem.with_name(f"{stem.name}_raw.fif"), verbose="error")


def write_brainvision(raw: mne.io.BaseRaw, table: Rows, stem: Path) -> None:
    """A stimulus marker holds only a code, so a comment beside it gives the condition."""
    coded = [row | {"trial_type": f"Stimulus/S{row['value']:3}"} for row in table if row.get("value")]
    comments = [row | {"trial_type": f"Comment/{row['trial_type']}"} for row in table]
    raw.set_annotations(annotations_of(coded + comments), verbose="error")
    raw.export(stem.with_name(f"{stem.name}.vhdr"), verbose="error")


def write_bids(
    raw: mne.io.BaseRaw, table: Rows, root: Path, protocol: Protocol, **labels: str | None
) -> Path:
    """Returns where its table of events belongs."""
    types = set(raw.get_channel_types())
    if not types & {"mag", "grad", "eeg"}:
        raise Refusal("A stream has no MEG or EEG channel, so BIDS has no place for it. Use --format fif.")
    kind, container = ("meg", "FIF") if types & {"mag", "grad"} else ("eeg", "BrainVision")
    raw.set_annotations(annotations_of(table), verbose="error")
    event_id = {row["trial_type"]: row.get("value") or 0 for row in table}
    written = mne_bids.write_raw_bids(
        raw,
        mne_bids.BIDSPath(root=root, datatype=kind, **labels),
        event_id=event_id or None,
        format=container,
        allow_preload=True,
        overwrite=True,  # of the files that two streams share; `root` is a draft
        verbose="error",
    )
    sidecar = written.copy().update(suffix=kind, extension=".json", split=None).fpath
    simulated = " Simulated: no person was recorded." * is_simulated(raw.info)
    facts = {
        "TaskDescription": f"{protocol.title or protocol.file}.{simulated}",
        "Instructions": " ".join(dict.fromkeys(b.instructions for b in protocol.blocks if b.instructions)),
        "ElectricalStimulation": any(stimulus.kind == "electric" for stimulus in protocol.stimuli.values()),
        "RecordingType": "discontinuous"
        if any("boundary" in r["trial_type"] for r in table)
        else "continuous",
    }
    known = json.loads(sidecar.read_text(encoding="utf-8-sig"))
    write_json(sidecar, known | {key: value for key, value in facts.items() if value != ""})
    return Path(written.copy().update(suffix="events", extension=".tsv", split=None).fpath)


def describe_dataset(root: Path, protocol: Protocol, version: str) -> None:
    mne_bids.make_dataset_description(
        path=root,
        name=protocol.title or protocol.file,
        generated_by=[{"Name": "rigctl", "Version": version}],
        overwrite=True,
        verbose="error",
    )
