"""Exports every signal of a session."""

import datetime
import itertools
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
from typing import Literal, NamedTuple

import mne

from rigctl.acquisition.aligned.raw_recording import open_raw
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.request import AnalysisRequest
from rigctl.storage.folder import SessionFolder
from rigctl.storage.writing import FORMAT, write_json

from ..bids import OURS
from . import formats
from .anonymous import anonymize_raw, write_anonymous_xdf
from .continuous import read_continuous
from .draft import draft_of
from .events import event_table, write_events

Format = Literal["bids", "fif", "brainvision"]
_ORIGINALS = (
    "session.json",
    "rig.toml",
    "thresholds*.toml",
    "events*.tsv",
    "log*.tsv",
    "pulses*.jsonl",
    "truth.json",
)


class Exported(NamedTuple):
    name: str  # as sub-01_task-oddball
    notes: list[str]


def export_session(
    stored: AnalysisInputs,
    out: Path,
    format: Format = "bids",
    *,
    anonymize: bool = False,
    subject: str | None = None,
    session: str | None = None,
    task: str | None = None,
    progress: Callable[[str, float], None] = lambda *_: None,
) -> Exported:
    """`subject`, `session` and `task` are labels for the names of the files.

    `out` may hold earlier exports.
    """
    assert stored.folder
    folder, protocol = stored.folder, stored.job.protocol
    subject = _label(subject or (_next_number(out) if anonymize else folder.manifest.get("subject") or "01"))
    session = session and _label(session)
    task = _label(task or Path(folder.manifest.get("protocol", "touch")).stem)
    place = Path(f"sub-{subject}", f"ses-{session}" if session else "")
    name = "_".join([*place.parts, f"task-{task}"])
    if format == "bids":
        _require_room(out, place, name)
    jobs = {"main" if stored.others else "": stored.job} | {
        _label(k): job for k, job in stored.others.items()
    }
    notes: list[str] = []
    if anonymize and any(out.glob("sourcedata/**/session.json")):
        notes.append(f"{out} also holds sessions that were exported without --anonymize.")
    infos: dict[str, mne.Info] = {}
    with draft_of(out) as (draft, scratch), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Encountered unsupported non-voltage")  # any trigger channel
        for key, job in jobs.items():
            tell = partial(progress, f"Reading {job.reading.stream or 'the recording'}")
            continuous = read_continuous(job, Path(tempfile.mkdtemp(dir=scratch)), tell)
            raw, table = continuous.raw, event_table(replace(stored, job=job), continuous)
            if anonymize:
                anonymize_raw(raw)
            else:
                raw.set_meas_date(_start_of(job, raw.info, folder))
            stem = draft / (f"{name}_acq-{key}" if key else name)
            if format == "bids":
                labels = {"subject": subject, "session": session, "task": task, "acquisition": key or None}
                events = formats.write_bids(raw, table, draft, protocol, **labels)
            else:
                (formats.write_fif if format == "fif" else formats.write_brainvision)(raw, table, stem)
                events = stem.with_name(f"{stem.name}_events.tsv")
            write_events(events, table, _presentation(folder))
            infos[job.reading.stream or ""] = raw.info
            notes += continuous.notes
        if format == "bids":
            formats.describe_dataset(draft, protocol, metadata.version("rigctl"))
            _write_ours(stored, draft / OURS / name, list(jobs)[1:], anonymize)
            _write_sourcedata(
                stored, draft / "sourcedata" / place / f"task-{task}", infos if anonymize else None
            )
        elif format == "brainvision":
            notes.append("BrainVision holds no MEG geometry and no head shape. For those, use --format fif.")
    return Exported(name, list(dict.fromkeys(notes)))


def _start_of(job: AnalysisRequest, info: mne.Info, folder: SessionFolder) -> datetime.datetime | None:
    """The time of the first sample."""
    if not job.sent:
        return datetime.datetime.fromisoformat(folder.manifest["started"]).astimezone(datetime.UTC)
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
    if "seed" not in folder.manifest:  # other software stimulated
        return {}
    versions = folder.manifest["versions"]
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
    for name, text in {"protocol.toml": protocol.text, **protocol.attachments}.items():
        (target / name).write_text(text, encoding="utf-8")
    manifest = {
        "format": FORMAT,
        "simulated": stored.folder.simulated,
        "further": further,
        "edits": stored.job.edits,
        "warnings": [] if anonymize else stored.warnings,  # they may quote paths and people
    }
    write_json(target / "export.json", manifest)


def _write_sourcedata(stored: AnalysisInputs, target: Path, anonymous: dict[str, mne.Info] | None) -> None:
    assert stored.folder
    recordings = stored.folder.recordings()
    others = [path for pattern in _ORIGINALS for path in stored.folder.path.glob(pattern)]
    target.mkdir(parents=True)
    if anonymous is None:
        for path in (*recordings, *others):
            shutil.copyfile(path, target / path.name)
    else:
        for path in recordings:
            write_anonymous_xdf(path, target / path.name, anonymous, stored.job.protocol)
