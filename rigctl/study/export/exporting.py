"""Exports every signal of a session, in each of the formats."""

import datetime
import itertools
import json
import re
import shutil
import tempfile
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Literal

import mne
import mne_bids

from rigctl.acquisition.description import is_simulated
from rigctl.acquisition.vendor_files import open_raw
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.document import FORMAT
from rigctl.storage import names
from rigctl.storage.alarms import AlarmLog
from rigctl.storage.folder import SessionFolder
from rigctl.storage.writing import Rows, write_json

from ..bids import OURS
from .anonymous import anonymize_raw, write_anonymous_xdf
from .continuous import annotations_of, read_continuous, write_events
from .dates import DateShift
from .draft import draft_of
from .equipment import manufacturer, state_equipment

_ORIGINALS = (names.MANIFEST, names.RIG, names.THRESHOLDS, names.EVENTS, names.LOG, names.PULSES, names.TRUTH)


def export_session(
    stored: AnalysisInputs,
    out: Path,
    format: Literal["bids", "fif", "brainvision"],
    *,
    anonymize: bool,
    subject: str | None,
    session: str | None,
    task: str | None,
    progress: Callable[[str, float], None],
) -> tuple[str, list[str]]:
    """Returns the name of the export, such as sub-01_task-oddball, and notes for the user.

    `subject`, `session` and `task` are labels for the names of the files. `out` may hold earlier exports.
    """
    assert stored.folder
    folder, protocol = stored.folder, stored.job.protocol
    subject = _label(subject or (_next_number(out) if anonymize else folder.manifest.subject or "01"))
    session = session and _label(session)
    task = _label(task or Path(folder.manifest.protocol).stem)
    place = Path(f"sub-{subject}", f"ses-{session}" if session else "")
    name = "_".join([*place.parts, f"task-{task}"])
    if format == "bids":
        _require_room(out, place, name)
    jobs = {"main" if stored.others else "": stored.job} | {
        _label(k): job for k, job in stored.others.items()
    }
    notes: list[str] = []
    if anonymize and any(out.glob(f"sourcedata/**/{names.MANIFEST}")):
        notes.append(f"{out} also holds sessions that were exported without --anonymize.")
    infos: dict[str, mne.Info] = {}
    shift = DateShift(out, subject, _started(folder)) if anonymize else None
    with draft_of(out) as (draft, scratch), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Encountered unsupported non-voltage")  # any trigger channel
        for key, job in jobs.items():
            tell = partial(progress, f"Reading {job.reading.stream or 'the recording'}")
            raw, table, remarks = read_continuous(
                replace(stored, job=job), Path(tempfile.mkdtemp(dir=scratch)), tell
            )
            state_equipment(raw.info, job)
            if shift:
                anonymize_raw(raw, shift.date)
            else:
                raw.set_meas_date(_start_of(job, raw.info, folder))
            stem = draft / (f"{name}_acq-{key}" if key else name)
            if format == "bids":
                labels = {"subject": subject, "session": session, "task": task, "acquisition": key or None}
                events = _write_bids(raw, table, draft, job, **labels)
            else:
                (_write_fif if format == "fif" else _write_brainvision)(raw, table, stem)
                events = stem.with_name(f"{stem.name}_events.tsv")
            write_events(events, table, _presentation(folder))
            infos[job.reading.stream or ""] = raw.info
            notes += remarks
        if format == "bids":
            _describe_dataset(draft, protocol)
            _write_ours(stored, draft / OURS / name, list(jobs)[1:], anonymize)
            _write_sourcedata(
                stored, draft / "sourcedata" / place / f"task-{task}", infos if anonymize else None
            )
        elif format == "brainvision":
            notes.append("BrainVision holds no MEG geometry and no head shape. For those, use --format fif.")
    notes += shift.remember() if shift else []
    return name, list(dict.fromkeys(notes))


def _started(folder: SessionFolder) -> datetime.datetime:
    return datetime.datetime.fromisoformat(folder.manifest.started).astimezone(datetime.UTC)


def _start_of(job: AnalysisRequest, info: mne.Info, folder: SessionFolder) -> datetime.datetime | None:
    """The time of the first sample."""
    if not job.sent:
        return _started(folder)
    date: datetime.datetime | None = info["meas_date"]
    if date and job.recordings[0].suffix == ".fif":  # it is dated from before its first stored sample
        return date + datetime.timedelta(seconds=open_raw(job.recordings[0]).first_time)
    return date


def _label(text: str) -> str:
    if not (label := re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text.removeprefix("sub-")))):
        raise Refusal(
            f'"{text}" has no Latin letter or digit to name a file by. Give another, as --subject 01.'
        )
    return label


def _next_number(out: Path) -> str:
    taken = {path.name.split("_")[0] for path in out.glob("sub-*")}
    return next(f"{number:02}" for number in itertools.count(1) if f"sub-{number:02}" not in taken)


def _require_room(out: Path, place: Path, name: str) -> None:
    person, has_session = out / place.parts[0], len(place.parts) > 1
    if any((out / place).glob(f"*/{name}_*")):
        raise Refusal(
            f"{out} holds {name} already, and nothing is overwritten. "
            "Give another --subject or --task, or choose another --out."
        )
    if any(folder.name.startswith("ses-") != has_session for folder in person.glob("*/")):
        raise Refusal(
            f"{person} was exported {'without' if has_session else 'with'} --session, and BIDS does not mix "
            "the two layouts. Give --session for all of a participant's exports, or for none."
        )
    visible = out.is_dir() and any(not path.name.startswith(".") for path in out.iterdir())
    if visible and not (out / "dataset_description.json").exists():
        raise Refusal(f"{out} is neither empty nor a BIDS dataset. Choose another --out.")


def _presentation(folder: SessionFolder) -> dict[str, str]:
    if not folder.manifest.has_plan:  # other software stimulated
        return {}
    versions = folder.manifest.versions
    return {
        "SoftwareName": "rigctl",
        "SoftwareVersion": versions["rigctl"],
        "OperatingSystem": versions["system"].partition("-")[0],
    }


def _write_ours(stored: AnalysisInputs, target: Path, further: list[str], anonymize: bool) -> None:
    """What `analyze` needs to treat the export like the session."""
    assert stored.folder
    protocol = stored.job.protocol
    target.mkdir(parents=True)
    for name, text in {names.PROTOCOL: protocol.text, **protocol.attachments}.items():
        (target / name).write_text(text, encoding="utf-8")
    warnings = [*(alarm.text for alarm in AlarmLog(stored.alarms).with_final_analysis(())), *stored.warnings]
    manifest = {
        "format": FORMAT,
        "simulated": stored.folder.simulated,
        "further": further,
        "edits": stored.job.edits.as_json(),
        "warnings": [] if anonymize else warnings,  # they may quote paths and people
    }
    write_json(target / "export.json", manifest)


def _write_sourcedata(stored: AnalysisInputs, target: Path, anonymous: dict[str, mne.Info] | None) -> None:
    assert stored.folder
    recordings = stored.folder.recordings()
    others = [path for name in _ORIGINALS for path in stored.folder.path.glob(name.replace(".", "*."))]
    target.mkdir(parents=True)
    if anonymous is None:
        for path in (*recordings, *others):
            shutil.copyfile(path, target / path.name)
    else:
        for path in recordings:
            write_anonymous_xdf(path, target / path.name, anonymous, stored.job.protocol)


def _write_fif(raw: mne.io.BaseRaw, table: Rows, stem: Path) -> None:
    raw.set_annotations(annotations_of(table), verbose="error")
    raw.save(stem.with_name(f"{stem.name}_raw.fif"), verbose="error")


def _write_brainvision(raw: mne.io.BaseRaw, table: Rows, stem: Path) -> None:
    """A stimulus marker holds only a code, so a comment beside it gives the condition."""
    coded = [row | {"trial_type": f"Stimulus/S{row['value']:3}"} for row in table if row.get("value")]
    comments = [row | {"trial_type": f"Comment/{row['trial_type']}"} for row in table]
    raw.set_annotations(annotations_of(coded + comments), verbose="error")
    raw.export(stem.with_name(f"{stem.name}.vhdr"), verbose="error")


def _write_bids(
    raw: mne.io.BaseRaw, table: Rows, root: Path, job: AnalysisRequest, **labels: str | None
) -> Path:
    """Returns where its table of events belongs."""
    protocol, types = job.protocol, set(raw.get_channel_types())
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
    simulated = " Simulated: no person was recorded." if is_simulated(raw.info) else ""
    facts = {
        "Manufacturer": manufacturer(raw.info, job) or "",
        "TaskDescription": f"{protocol.title or protocol.file}.{simulated}",
        "Instructions": " ".join(dict.fromkeys(b.instructions for b in protocol.blocks if b.instructions)),
        "ElectricalStimulation": any(stimulus.kind == "electric" for stimulus in protocol.stimuli.values()),
        "RecordingType": "discontinuous"
        if any("boundary" in r["trial_type"] for r in table)
        else "continuous",
    }
    known = json.loads(sidecar.read_text(encoding="utf-8-sig"))
    write_json(sidecar, {key: value for key, value in (known | facts).items() if value != ""})
    return Path(written.copy().update(suffix="events", extension=".tsv", split=None).fpath)


def _describe_dataset(root: Path, protocol: Protocol) -> None:
    mne_bids.make_dataset_description(
        path=root,
        name=protocol.title or protocol.file,
        generated_by=[{"Name": "rigctl", "Version": metadata.version("rigctl")}],
        overwrite=True,
        verbose="error",
    )
