"""A session folder, or somebody else's recording, as the jobs that analyse it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rigctl.acquisition.aligned.recording import ReadOptions
from rigctl.acquisition.aligned.split_files import without_later_parts
from rigctl.acquisition.aligned.xdf_recording import survey
from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import Rig
from rigctl.storage.folder import SessionFolder
from rigctl.storage.trial_log import TrialRow, doubtful, stored_trials

from .request import AnalysisRequest, reading_of


@dataclass(frozen=True, kw_only=True)
class AnalysisInputs:
    job: AnalysisRequest
    others: dict[str, AnalysisRequest] = field(
        default_factory=dict
    )  # further signals, by their key in the rig
    folder: SessionFolder | None = None
    rows: list[TrialRow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def open_inputs(
    source: Path,
    protocol: Protocol | None,
    recordings: Sequence[Path] = (),
    delay: float | None = None,
    **reading: Any,
) -> AnalysisInputs:
    """`reading` holds fields of `Reading` that overrule what the session says."""
    chosen = {key: value for key, value in reading.items() if value is not None}
    if (source / "session.json").exists():
        return _session(SessionFolder.open(source), protocol, without_later_parts(recordings), delay, chosen)
    if not source.exists():
        raise Refusal(f"There is no file or folder {source}.")
    if source.is_dir() and not source.suffix:
        raise Refusal(f"{source} is not a session folder: it has no session.json.")
    if protocol is None:
        raise Refusal(f"{source.name} does not say which events to average. Give --protocol.")
    files = tuple(without_later_parts([source, *recordings]))
    return AnalysisInputs(
        job=AnalysisRequest(protocol=protocol, recordings=files, reading=ReadOptions(**chosen), delay=delay)
    )


def edits_that_hold(edits: dict[str, Any], other: Protocol | None) -> dict[str, Any]:
    """Another protocol brings its own windows and filters. A channel that was bad stays so."""
    return {key: value for key, value in edits.items() if other is None or key.endswith("channels")}


def _session(
    folder: SessionFolder,
    protocol: Protocol | None,
    recordings: Sequence[Path],
    delay: float | None,
    chosen: dict[str, Any],
) -> AnalysisInputs:
    manifest, rig = folder.manifest, Rig.load(folder.path / "rig.toml")
    rows = stored_trials(folder.path)
    edits = edits_that_hold(manifest["edits"], protocol)
    job = AnalysisRequest(
        protocol=protocol or Protocol.load(folder.path / "protocol.toml"),
        recordings=tuple(recordings or folder.recordings()),
        reading=replace(reading_of(rig, None), **chosen),
        delay=manifest.get("delay") if delay is None else delay,
        doubtful=doubtful(rows),
    )
    stored = AnalysisInputs(job=job, folder=folder, rows=rows, warnings=folder.warnings())
    if recordings:
        if not rows:
            raise Refusal(f"{folder.path} has no stimuli in events.tsv to match the recording with.")
        return replace(stored, job=replace(job, sent=tuple(rows)))
    if not job.recordings:
        raise Refusal(f"{folder.path} holds no recording. Give the vendor's files with --recording.")

    sensors = str(path) if (path := folder.path / "sensors.fif").exists() else None
    signals = {header.name for header in survey(job.recordings[0])[0].values() if header.is_signal}
    streams = {key: stream for key, stream in rig.streams.items() if stream.name in signals}
    first = manifest.get("stream") or next((stream.name for stream in streams.values()), None)
    main = chosen.get("stream", first)

    def job_of(name: str | None) -> AnalysisRequest:
        reading = reading_of(rig, next((stream for stream in streams.values() if stream.name == name), None))
        if "seed" in manifest and not rig.trigger.device:
            reading = replace(reading, trigger_channel=None)
        own = {**manifest.get("reading", {}), "sensors": sensors} if name == first else {}
        reading = replace(reading, **{**own, **(chosen if name == main else {}), "stream": name})
        return replace(job, reading=reading, edits=edits if name == first else {})

    others = (
        {} if "stream" in chosen else {key: job_of(s.name) for key, s in streams.items() if s.name != main}
    )
    return replace(stored, job=job_of(main), others=others)
