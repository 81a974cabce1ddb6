"""A BIDS folder as the jobs that analyse it: its recordings, their events, and rigctl's notes on them."""

import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne

from rigctl.acquisition.aligned.raw_recording import RawRecording
from rigctl.acquisition.aligned.recording import Marker, Recording
from rigctl.acquisition.aligned.recordings import Chain
from rigctl.acquisition.description import SIMULATED
from rigctl.acquisition.markers import Legend
from rigctl.acquisition.options import ReadOptions
from rigctl.acquisition.vendor_files import open_raw
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.protocol import Protocol
from rigctl.storage.folder import is_session
from rigctl.storage.manifest import Edits
from rigctl.storage.names import PROTOCOL
from rigctl.storage.writing import require_known_format
from rigctl_analysis.averaging import BadSpan

OURS = Path("code", "rigctl")  # below it, a folder for each exported session
_ENDINGS = (".fif", ".ds", ".con", ".sqd", ".vhdr", ".edf", ".bdf", ".set")
_Row = dict[str, str]


def is_bids(path: Path) -> bool:
    """A dataset, or the folder of a subject, session or data type in one."""
    return _root(path) is not None


def open_bids(path: Path, protocol: Protocol | None, **reading: Any) -> dict[str, AnalysisInputs]:
    """By a name that suits a sub-folder, or "" if there is just one. Runs pool.

    `reading` holds fields of `ReadOptions`, and may hold `delay`.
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
    edits = Edits.model_validate(manifest.get("edits", {}))
    is_further = entities(runs[0]).get("acq") in manifest.get("further", ())
    job = BidsRequest(
        # Our export has its channels renamed already, and a swap must not be undone.
        protocol=protocol
        or Protocol.load(_our_folder(runs[0]) / PROTOCOL).model_copy(update={"channels": None}),
        recordings=tuple(runs),
        delay=chosen.pop("delay", 0.0 if manifest else None),  # our onsets are those at the skin
        reading=ReadOptions(**chosen),
        edits=Edits() if is_further else edits.of_channels() if protocol else edits,
        simulated=manifest.get("simulated", False),
    )
    others: dict[str, AnalysisRequest] = {
        label: replace(job, recordings=(file,), reading=ReadOptions(), edits=Edits())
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
    return next(
        (c for c in candidates if (c / "dataset_description.json").is_file() and not is_session(path)), None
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


def entities(file: Path) -> dict[str, str]:
    return dict(part.partition("-")[::2] for part in file.name.split("_")[:-1])


@dataclass(frozen=True, kw_only=True)
class BidsRequest(AnalysisRequest):
    """Takes its events from events.tsv, unless a trigger channel is named or there is no such file."""

    simulated: bool = False

    def open(self) -> Recording:
        parts = [self._open(file) for file in self.recordings]
        return parts[0] if len(parts) == 1 else Chain(parts, [file.name for file in self.recordings])

    def lacks_events(self) -> bool:
        """Whether its tables show that it is of another task."""
        tables = [rows for file in self.recordings if (rows := _event_rows(file)) is not None]
        return bool(tables) and not any(_stimulus_of(row, self.protocol) for rows in tables for row in rows)

    def _open(self, file: Path) -> Recording:
        raw, rows = _read_raw(file), None if self.reading.trigger_channel else _event_rows(file)
        if self.simulated:
            raw.info["description"] = SIMULATED
        if rows is None:
            return RawRecording(raw, self.full_reading())
        return _TableRecording(raw, replace(self.full_reading(), wants_triggers=False), rows, self.protocol)


class _TableRecording(RawRecording):
    def __init__(
        self, raw: mne.io.BaseRaw, reading: ReadOptions, rows: list[_Row], protocol: Protocol
    ) -> None:
        super().__init__(raw, reading)
        self._protocol = protocol
        self._rows = [row for row in rows if not row.get("trial_type", "").casefold().startswith("bad")]
        has_blocks = all({"block", "stimulus"} <= row.keys() for row in self._rows if "value" in row)
        if has_blocks and not any(stimulus.marker for stimulus in protocol.stimuli.values()):
            # A lost trial has no code, so those that have one come last and prevail.
            named = sorted((row for row in self._rows if "stimulus" in row), key=lambda row: "value" in row)
            if codes := {row["stimulus"]: _code(row) or 0 for row in named}:
                self.legend = Legend(
                    codes=codes, sends_codes=False, channel=None, mask=None, shortest_interval=1
                )

    def _annotations(self) -> tuple[list[Marker], list[BadSpan]]:
        return list(self._table_markers()), super()._annotations()[1]

    def _table_markers(self) -> Iterator[Marker]:
        for row in self._rows:
            if (sample := round(float(row["onset"]) * self.info["sfreq"])) < 0:
                continue
            if self.legend and "stimulus" in row:
                yield Marker(sample, f"{row.get('block')}/{row['stimulus']}", True, row.get("lost"))
            elif name := _stimulus_of(row, self._protocol):
                stimulus = self._protocol.stimuli[name]
                yield Marker(sample, stimulus.marker or str(stimulus.code), False, row.get("lost"))
            else:
                yield Marker(sample, row.get("trial_type") or row.get("value", ""))


def _stimulus_of(row: _Row, protocol: Protocol) -> str | None:
    """By its marker, else by its name, else by its code."""
    texts, stimuli = [row[key] for key in ("stimulus", "trial_type", "value") if key in row], protocol.stimuli
    matches = (
        *(name for name, stimulus in stimuli.items() if stimulus.marker in texts),
        *(text for text in texts if text in stimuli),
        *(name for name, stimulus in stimuli.items() if stimulus.code and stimulus.code == _code(row)),
    )
    return matches[0] if matches else None


def _code(row: _Row) -> int | None:
    text = row.get("value", "").removesuffix(".0")
    return int(text) if text.isdecimal() else None


def _event_rows(file: Path) -> list[_Row] | None:
    """Without the cells that are n/a."""
    stem = "_".join(f"{key}-{label}" for key, label in entities(file).items() if key != "split")
    if not (path := file.with_name(f"{stem}_events.tsv")).exists():
        return None
    try:
        table = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines(), delimiter="\t")
        rows = [{key: text for key, text in row.items() if text and text != "n/a"} for row in table]
        return sorted((row for row in rows if "onset" in row), key=lambda row: float(row["onset"]))
    except (OSError, ValueError, csv.Error) as error:
        raise Refusal(f"{path} cannot be read as a table of events: {error}.") from None


def _read_raw(file: Path) -> mne.io.BaseRaw:
    import mne_bids  # slow to import, and `analyze` asks of every source whether it is BIDS

    def read(**options: Any) -> mne.io.BaseRaw:
        path = mne_bids.get_bids_path_from_fname(file, check=False)
        return mne_bids.read_raw_bids(path, extra_params=options, verbose="error")

    return open_raw(file, read)
