"""A session folder, or somebody else's recording, as the jobs that analyse it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rigctl.acquisition.aligned.streams import streams_in
from rigctl.acquisition.options import ReadOptions
from rigctl.acquisition.vendor_files import without_later_parts
from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.storage import names
from rigctl.storage.alarms import AlarmRecord
from rigctl.storage.folder import SessionFolder, is_session
from rigctl.storage.manifest import Edits, StreamOptions
from rigctl.storage.trial_log import TrialRow, doubtful, stored_trials

from .request import AnalysisRequest, reading_of


@dataclass(frozen=True, kw_only=True)
class AnalysisInputs:
    job: AnalysisRequest
    others: dict[str, AnalysisRequest] = field(default_factory=dict)  # further signals, by their key
    folder: SessionFolder | None = None
    rows: list[TrialRow] = field(default_factory=list)
    alarms: Sequence[AlarmRecord] = ()
    warnings: Sequence[str] = ()


def open_inputs(
    source: Path,
    protocol: Protocol | None,
    recordings: Sequence[Path] = (),
    delay: float | None = None,
    **reading: Any,
) -> AnalysisInputs:
    """`reading` holds fields of `ReadOptions` that overrule what the session says."""
    chosen = {key: value for key, value in reading.items() if value is not None}
    if is_session(source) or (source.is_dir() and not source.suffix):
        return _session(SessionFolder.open(source), protocol, without_later_parts(recordings), delay, chosen)
    if not source.exists():
        raise Refusal(f"There is no file or folder {source}.")
    if protocol is None:
        raise Refusal(f"{source.name} does not say which events to average. Give --protocol.")
    files = tuple(without_later_parts([source, *recordings]))
    return AnalysisInputs(
        job=AnalysisRequest(protocol=protocol, recordings=files, reading=ReadOptions(**chosen), delay=delay)
    )


def first_recording(source: Path) -> Path:
    """A session's, or else the file itself."""
    if not is_session(source):
        return source
    if not (recordings := SessionFolder.open(source).recordings()):
        raise Refusal(f"{source} holds no recording.")
    return recordings[0]


def _session(
    folder: SessionFolder,
    protocol: Protocol | None,
    recordings: Sequence[Path],
    delay: float | None,
    chosen: dict[str, Any],
) -> AnalysisInputs:
    manifest, rig = folder.manifest, folder.rig()
    rows = stored_trials(folder.path)
    edits = manifest.edits.of_channels() if protocol else manifest.edits
    job = AnalysisRequest(
        protocol=protocol or folder.protocol(),
        recordings=tuple(recordings or folder.recordings()),
        reading=replace(reading_of(rig, None), **chosen),
        delay=manifest.delay if delay is None else delay,
        doubtful=doubtful(rows),
    )
    stored = AnalysisInputs(
        job=job, folder=folder, rows=rows, alarms=manifest.alarms, warnings=folder.warnings()
    )
    if recordings:
        if not rows:
            raise Refusal(f"{folder.path} has no stimuli in {names.EVENTS} to match the recording with.")
        return replace(stored, job=replace(job, sent=tuple(rows)))
    if not job.recordings:
        raise Refusal(f"{folder.path} holds no recording. Give the vendor's files with --recording.")

    signals = {header.name for header in streams_in(job.recordings[0]).headers.values() if header.is_signal}
    streams = {key: stream for key, stream in rig.streams.items() if stream.name in signals}
    first = manifest.stream or next((stream.name for stream in streams.values()), None)
    main = chosen.get("stream", first)

    def job_of(name: str | None) -> AnalysisRequest:
        reading = reading_of(rig, next((stream for stream in streams.values() if stream.name == name), None))
        if manifest.has_plan and not rig.trigger.device:
            reading = replace(reading, trigger_channel=None)
        if name == first:
            # A later version may have stored further options.
            watched = {k: v for k, v in manifest.reading or () if k in StreamOptions.model_fields}
            reading = replace(reading, **watched, sensors=folder.sensors())
        reading = replace(reading, **{**(chosen if name == main else {}), "stream": name})
        return replace(job, reading=reading, edits=edits if name == first else Edits())

    others = (
        {} if "stream" in chosen else {key: job_of(s.name) for key, s in streams.items() if s.name != main}
    )
    return replace(stored, job=job_of(main), others=others)
