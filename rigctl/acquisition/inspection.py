"""What a recording holds, and how rigctl would read it."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from rigctl.errors import Refusal
from rigctl.protocol.rig import Stream

from .aligned.marker_streams import MarkerStream
from .aligned.raw_recording import RawRecording
from .aligned.recording import Recording
from .aligned.recordings import is_xdf
from .aligned.streams import XdfStreams, streams_in
from .aligned.survey import XdfSurvey
from .aligned.xdf_recording import XdfRecording
from .description import channel_labels, channel_types, channel_units
from .live.lsl import find_inlets
from .live.recorder import LslRecorder
from .options import ReadOptions
from .vendor_files import open_raw
from .xdf import Samples, XdfReader

_T = TypeVar("_T")
_UNITS = {"eeg": "V", "eog": "V", "ecg": "V", "emg": "V", "mag": "T", "grad": "T/m"}


@dataclass(kw_only=True)
class StreamFacts:
    """The fields are the keys of `inspect --json`."""

    name: str  # as --stream or --markers takes it
    role: Literal["signal", "markers", "head position", "impedances"]
    type: str = ""
    source_id: str = ""
    channels: list[dict[str, str]] = field(default_factory=list)  # name, type and unit
    has_positions: bool = False
    samples: int = 0
    declared_rate_hz: float | None = None
    measured_rate_hz: float | None = None
    used_rate_hz: float | None = None
    jitter_ms: float | None = None
    gaps: int = 0
    trigger_channel: str | None = None
    codes: dict[int, int] = field(default_factory=dict)
    markers: dict[str, int] = field(default_factory=dict)
    room_ms: tuple[float, float] | None = None  # before and after most events, without a gap
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # for which `analyze` would refuse it


@dataclass(kw_only=True)
class Inspection:
    source: str
    streams: list[StreamFacts]
    signal: str | None = None  # the one that `analyze` would take
    problems: list[str] = field(default_factory=list)


def inspect_file(path: Path, reading: ReadOptions) -> Inspection:
    if not is_xdf(path):
        raw, facts = open_raw(path), StreamFacts(name=path.name, role="signal")
        facts.declared_rate_hz = raw.info["sfreq"]
        if recording := _opened(lambda options: RawRecording(raw, options), reading, facts):
            _read_through(recording, facts, with_markers=True)
        return Inspection(source=path.name, streams=[facts], signal=path.name)
    streams = streams_in(path)
    signals = streams.signals()
    found = Inspection(source=path.name, streams=[_signal(path, streams, own, reading) for own in signals])
    others = [own for own in streams.headers if own not in signals]
    found.streams += _marker_streams(
        path, streams, [own for own in others if not streams.headers[own].is_companion]
    )
    found.streams += [
        StreamFacts(
            name=streams.name_of(own),
            role="impedances" if header.is_impedances else "head position",
            type=header.type,
        )
        for own in others
        if (header := streams.headers[own]).is_companion
    ]
    try:
        found.signal = streams.name_of(streams.choose_signal(reading)[0])
    except Refusal as refusal:
        found.problems.append(str(refusal))
    return found


def inspect_stream(name: str, markers: str | None, seconds: float, reading: ReadOptions) -> Inspection:
    """Records for a moment, and reads that as it would a session."""
    wanted = [Stream(name=name, source_id=reading.source_id), *([Stream(name=markers)] if markers else [])]
    recorder = LslRecorder(find_inlets(wanted, companions=True), None)
    with tempfile.TemporaryDirectory() as folder:
        recorder.start(path := Path(folder, "the stream.xdf"))
        try:
            time.sleep(seconds)
        finally:
            recorder.close()
        return replace(inspect_file(path, reading), source=f"{seconds:g} s of {name}")


def _signal(path: Path, streams: XdfStreams, stream: int, reading: ReadOptions) -> StreamFacts:
    header = streams.headers[stream]
    described = zip(channel_labels(header), channel_types(header), channel_units(header), strict=True)
    facts = StreamFacts(
        name=streams.name_of(stream),
        role="signal",
        type=header.type,
        source_id=header.source_id,
        channels=[{"name": name, "type": kind, "unit": unit} for name, kind, unit in described],
        declared_rate_hz=header.sfreq,
    )
    own = replace(reading, stream=f"#{stream}", source_id=None)
    if survey := _opened(lambda options: XdfSurvey(path, options), own, facts):
        survey.update(final=True)
        _read_through(XdfRecording(survey), facts, with_markers=False)
        measured = survey.habits.rate.measured
        facts.measured_rate_hz = measured and round(measured, 3)
        facts.jitter_ms = measured and round(survey.timeline.jitter() * 1e3, 3)
        facts.notes = [note for note in facts.notes if not note.startswith("The marker stream")]
    return facts


def _opened(open_with: Callable[[ReadOptions], _T], reading: ReadOptions, facts: StreamFacts) -> _T | None:
    """Notes each refusal, and goes on without what was refused, so that the rest can still be shown."""
    no_triggers = replace(reading, wants_triggers=False, trigger_channel=None)
    tries = [replace(own, unit=unit) for own in (reading, no_triggers) for unit in (reading.unit, "uV", "fT")]
    for options in tries:
        try:
            return open_with(options)
        except Refusal as refusal:
            facts.problems += [str(refusal)] if str(refusal) not in facts.problems else []
    return None


def _read_through(recording: Recording, facts: StreamFacts, *, with_markers: bool) -> None:
    codes: Counter[int] = Counter()
    markers: Counter[str] = Counter()
    events: list[float] = []
    gaps = {0}
    for chunk in recording.read(final=True):
        facts.samples += len(chunk.samples)
        codes.update(trigger.code for trigger in chunk.triggers)
        markers.update(marker.text for marker in chunk.markers if with_markers)
        events += [trigger.sample for trigger in chunk.triggers] + [marker.sample for marker in chunk.markers]
        gaps |= {span.start for span in chunk.bad_spans if span.start == span.stop}
    info = recording.info
    units = [channel["unit"] for channel in facts.channels] or [""] * info["nchan"]
    facts.channels = [
        {"name": name, "type": kind, "unit": unit or _UNITS.get(kind, "none")}
        for name, kind, unit in zip(info["ch_names"], info.get_channel_types(), units, strict=True)
    ]
    facts.has_positions = any(np.nan_to_num(channel["loc"][:3]).any() for channel in info["chs"])
    facts.used_rate_hz, facts.gaps, facts.notes = info["sfreq"], len(gaps) - 1, recording.notes
    facts.trigger_channel = recording.trigger_channel
    facts.codes, facts.markers = dict(sorted(codes.items())), dict(markers.most_common())
    if inside := [sample for sample in events if 0 <= sample < facts.samples]:
        edges = np.array(sorted(gaps | {facts.samples}))
        after = edges.searchsorted(inside, side="right")
        rooms = np.median([inside - edges[after - 1], edges[after] - 1 - inside], axis=1) / info["sfreq"]
        facts.room_ms = (round(rooms[0] * 1e3, 1), round(rooms[1] * 1e3, 1))


def _marker_streams(path: Path, streams: XdfStreams, which: list[int]) -> list[StreamFacts]:
    readers = {stream: MarkerStream(streams.headers[stream], streams.name_of(stream)) for stream in which}
    for chunk in XdfReader(path).chunks(final=True):
        if isinstance(chunk, Samples) and chunk.stream in readers:
            readers[chunk.stream].add(chunk.stamps, chunk.values)
    found = []
    for reader in readers.values():
        columns, header = reader.columns(), reader.header
        by_source: dict[str, Counter[str]] = {}
        for marker in reader.markers(columns):
            by_source.setdefault(marker.source, Counter())[marker.text] += 1
        found += [
            StreamFacts(
                name=source,
                role="markers",
                type=header.type,
                source_id=header.source_id,
                samples=reader.received,
                declared_rate_hz=header.sfreq,
                markers=dict(texts.most_common()),
                notes=list(reader.notes(columns)),
            )
            for source, texts in (by_source or {reader.name: Counter()}).items()
        ]
    return found
