"""Finds the recordings of a dataset, and what rigctl noted when it exported them."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from rigctl.acquisition.aligned.recording import ReadOptions
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs, edits_that_hold
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.protocol import Protocol
from rigctl.storage.writing import require_known_format

from .request import BidsRequest, entities

OURS = Path("code", "rigctl")  # below it, a folder for each exported session
_ENDINGS = (".fif", ".ds", ".con", ".sqd", ".vhdr", ".edf", ".bdf", ".set")


def is_bids(path: Path) -> bool:
    """A dataset, or the folder of a subject, session or data type in one."""
    return _root(path) is not None


def open_bids(path: Path, protocol: Protocol | None, **reading: Any) -> dict[str, AnalysisInputs]:
    """By a name that suits a sub-folder, or "" if there is just one. Runs pool.

    `reading` holds fields of `Reading`, and may hold `delay`.
    """
    found = {name: open_recording(runs, protocol, **reading) for name, runs in find_recordings(path).items()}
    others = {name for name, s in found.items() if isinstance(s.job, BidsRequest) and s.job.lacks_events()}
    found = {name: stored for name, stored in found.items() if name not in others} or found
    return {"": found.popitem()[1]} if len(found) == 1 else found


def find_recordings(path: Path) -> dict[str, list[Path]]:
    """The files of the runs, by their name without the run. MEG comes before EEG."""
    root, inside = _root(path), path.resolve()
    assert root
    found: dict[str, list[Path]] = {}
    for kind in ("meg", "eeg"):
        files = (f for depth in ("sub-*", "sub-*/ses-*") for f in root.glob(f"{depth}/{kind}/sub-*_{kind}.*"))
        for file in sorted(files, key=lambda file: (len(file.name), file.name)):
            labels = entities(file)
            is_part = labels.get("split", "1").lstrip("0") != "1" or labels.get("acq") == "crosstalk"
            if file.suffix in _ENDINGS and file.is_relative_to(inside) and not is_part:
                further = _manifest(file).get("further", ())
                if labels["sub"] != "emptyroom" and (
                    labels.get("acq") not in further or file.parent == inside
                ):
                    kept = (f"{key}-{label}" for key, label in labels.items() if key not in ("run", "split"))
                    found.setdefault("_".join([*kept, kind]), []).append(file)
    if not found:
        raise Refusal(f"{path} holds no MEG or EEG recording in a format that rigctl reads.")
    return dict(sorted(found.items(), key=lambda item: entities(item[1][0])["sub"]))


def open_recording(runs: list[Path], protocol: Protocol | None, **reading: Any) -> AnalysisInputs:
    chosen = {key: value for key, value in reading.items() if value is not None}
    manifest = _manifest(runs[0])
    if not (protocol or manifest):
        raise Refusal(f"{runs[0].name} does not say which events to average. Give --protocol.")
    edits = edits_that_hold(manifest.get("edits", {}), protocol)
    is_further = entities(runs[0]).get("acq") in manifest.get("further", ())
    job = BidsRequest(
        protocol=protocol or Protocol.load(_our_folder(runs[0]) / "protocol.toml"),
        recordings=tuple(runs),
        delay=chosen.pop("delay", 0.0 if manifest else None),  # our onsets are those at the skin
        reading=ReadOptions(**chosen),
        edits={} if is_further else edits,
        simulated=manifest.get("simulated", False),
    )
    others: dict[str, AnalysisRequest] = {
        label: replace(job, recordings=(file,), reading=ReadOptions(), edits={})
        for label in (() if is_further else manifest.get("further", ()))
        for file in sorted(
            runs[0].parents[1].glob(f"*/*_task-{entities(runs[0])['task']}_acq-{label}_*"), reverse=True
        )
        if file.suffix in _ENDINGS
    }
    return AnalysisInputs(job=job, others=others, warnings=manifest.get("warnings", []))


def _root(path: Path) -> Path | None:
    if not path.is_dir() or path.suffix == ".ds":
        return None
    path = path.resolve()
    candidates = [path, *(folder.parent for folder in (path, *path.parents[:2]) if folder.name[:4] == "sub-")]
    is_session = (path / "session.json").exists()
    return next(
        (c for c in candidates if (c / "dataset_description.json").is_file() and not is_session), None
    )


def _our_folder(file: Path) -> Path:
    labels = entities(file)
    name = "_".join(f"{key}-{labels[key]}" for key in ("sub", "ses", "task") if key in labels)
    return file.parents[2 + ("ses" in labels)] / OURS / name


def _manifest(file: Path) -> dict[str, Any]:
    """What rigctl noted when it exported this recording, if it did."""
    if not (path := _our_folder(file) / "export.json").exists():
        return {}
    try:
        manifest = dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError) as error:
        raise Refusal(f"{path} cannot be read: {error}. Restore it, or export the session again.") from None
    require_known_format(manifest.get("format"), path)
    return manifest
