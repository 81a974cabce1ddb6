"""One signal of an XDF file, with the events of all its streams placed on that signal's samples."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.spelling import nearest
from rigctl.protocol.reading.units import show_count
from rigctl_analysis.averaging import BadSpan

from ..description import channel_labels, channel_types, read_signal
from ..header import Header
from ..markers import Legend
from ..xdf import Offset, Opened, Samples, XdfReader
from .recording import Backlog, Marker, RawChunk, ReadOptions
from .timeline import ClockOffset, Timeline
from .triggers import EdgeDetector, RecordedTrigger, choose_channel, default_mask

_CHUNKS_TO_SURVEY = 3000
# Recorders measure offsets every 5 s. An event that fits no sample waits this long for a new one.
_OFFSET_PATIENCE = 12.0
_OFFSET_TRIES = 32


class _Pending(NamedTuple):
    stream: int
    stamp: float
    content: str | int  # a marker's text, or a trigger's code
    since: int


class XdfRecording:
    def __init__(self, path: Path, reading: ReadOptions) -> None:
        self._path = path
        self._headers, filled = survey(path)
        self._signal = _choose_signal(path, self._headers, filled, reading)
        header = self._headers[self._signal]
        self.info, scale, self.notes = read_signal(header, sensors=reading.sensors, unit=reading.unit)
        self._scale = None if (scale == 1).all() and header.format in ("float32", "double64") else scale
        self._delay = _stated_delay(header) if reading.stream_delay is None else reading.stream_delay
        legends = {stream: legend for stream, h in self._headers.items() if (legend := Legend.read(h))}
        self._own, self.legend = next(iter(legends), None), next(iter(legends.values()), None)
        self.trigger_channel, self._trigger_at, self._edges = _find_triggers(
            self._headers, self._signal, reading, self.legend
        )
        self._reader = XdfReader(path)
        self._offsets = {stream: ClockOffset() for stream in self._headers}
        self._timelines = {s: Timeline(self._headers[s].sfreq) for s in (self._signal, self._trigger_at[0])}
        self._backlog = Backlog(header.channels)
        self._pending: list[_Pending] = []
        self._gaps = 0

    @property
    def progress(self) -> float:
        return self._reader.progress

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        for chunk in self._reader.chunks(final=final):
            match chunk:
                case Opened(stream, header):
                    self._headers[stream] = header
                    self._offsets.setdefault(stream, ClockOffset())
                case Offset(stream, time, value):
                    self._offsets[stream].add(time, value)
                case Samples(stream, stamps, values) if stream == self._signal:
                    yield self._take_signal(stamps, values)
                case Samples(stream, stamps, values):
                    self._take_other(stream, stamps, values)
        if final:
            triggers = self._edges.finish() if self._trigger_at[0] == self._signal else []
            yield self._chunk(self._timelines[self._signal].finish(), triggers, final=True)
            self._note_losses()

    def _take_signal(self, stamps: NDArray[np.float64], values: NDArray[Any]) -> RawChunk:
        stream, column = self._trigger_at
        triggers = (
            self._edges.feed(values[:, column]) if stream == self._signal and self.trigger_channel else []
        )
        self._backlog.add(values if self._scale is None else values * self._scale)
        return self._chunk(self._timelines[self._signal].add(stamps), triggers, final=False)

    def _take_other(self, stream: int, stamps: NDArray[np.float64], values: NDArray[Any]) -> None:
        events: list[tuple[float, str | int]] = []
        if stream == self._trigger_at[0]:
            (timeline := self._timelines[stream]).add(stamps)
            events += [
                (timeline.time_at(at), code) for at, code in self._edges.feed(values[:, self._trigger_at[1]])
            ]
        elif not self._headers[stream].is_signal:
            events += _marker_texts(self._headers[stream], stamps, values)
        self._pending += [
            _Pending(stream, stamp, content, self._backlog.received) for stamp, content in events
        ]

    def _chunk(self, gaps: list[int], triggers: list[RecordedTrigger], *, final: bool) -> RawChunk:
        marks, waiting = [], []
        tried = len(self._pending) if final else _OFFSET_TRIES
        for event in self._pending[:tried]:
            if (place := self._place(event, final)) is None:
                waiting.append(event)
            elif isinstance(event.content, str):
                marks.append(Marker(place[0], event.content, event.stream == self._own, place[1]))
            elif not place[1]:
                triggers.append(RecordedTrigger(round(place[0]), event.content))
        self._pending[:tried] = waiting
        self._gaps += len(gaps)
        until = self._timelines[self._signal].settled
        if self.trigger_channel and self._trigger_at[0] == self._signal:
            until = min(until, self._edges.settled)
        elif self.trigger_channel and not final:
            until -= math.ceil(self._trigger_lag() * self.info["sfreq"])
        return RawChunk(
            self._backlog.release(until), triggers, marks, [BadSpan(gap, gap, "gap") for gap in gaps]
        )

    def _trigger_lag(self) -> float:
        """How far another stream's triggers are behind, which the signal's samples must wait for."""
        stream = self._trigger_at[0]
        theirs, ours = self._timelines[stream], self._timelines[self._signal]
        if not (theirs.settled and ours.settled):
            return _OFFSET_PATIENCE
        reached = self._offsets[stream].to_recorder(theirs.time_at(self._edges.settled - 1))
        lag = ours.time_at(ours.settled) - self._offsets[self._signal].to_sender(reached) - self._delay
        return min(max(lag, 0.0), _OFFSET_PATIENCE)

    def _place(self, event: _Pending, final: bool) -> tuple[float, str | None] | None:
        """Its sample, and why that is no true one. None if it is too soon to tell."""
        timeline = self._timelines[self._signal]
        theirs, ours = self._offsets[event.stream], self._offsets[self._signal]
        overdue = final or self._backlog.received - event.since > _OFFSET_PATIENCE * self.info["sfreq"]
        if not (overdue or (theirs.known and ours.known)):
            return None
        time = ours.to_sender(theirs.to_recorder(event.stamp)) + self._delay
        if (sample := timeline.sample_at(time)) is not None:
            return sample, None
        if overdue and (after := timeline.sample_after(time)) is not None:
            return after, "gap" if after else "outside the recording"
        return (timeline.settled, "outside the recording") if final else None

    def _note_losses(self) -> None:
        name = self._headers[self._signal].name
        if self._backlog.received < 2:
            self.notes.append(f'Stream "{name}" has {self._backlog.received} samples.')
        if self._gaps:
            self.notes.append(
                f'Stream "{name}" has {show_count(self._gaps, "gap")}, where samples are missing or its '
                "clock jumped. Epochs across a gap are rejected."
            )
        if self._reader.broken_off:
            self.notes.append(f"{self._path.name} is torn or damaged, and was read only up to there.")
        if damaged := self._reader.damaged:
            header = self._headers[self._signal]
            seconds = damaged / (header.sfreq * header.channels * (8 if header.format == "double64" else 4))
            self.notes.append(
                f"{self._path.name} is torn or damaged: "
                f"{damaged} bytes, about {seconds:.2g} s, could not be read. "
                "The rest was used, and the file is unchanged."
            )


def survey(path: Path) -> tuple[dict[int, Header], set[int]]:
    """The streams near the start of a file, and those of them that have samples there."""
    headers, filled = {}, set()
    for chunk in itertools.islice(XdfReader(path).chunks(final=True), _CHUNKS_TO_SURVEY):
        if isinstance(chunk, Opened):
            headers[chunk.stream] = chunk.header
        elif isinstance(chunk, Samples):
            filled.add(chunk.stream)
            if filled >= headers.keys() and len(headers) > 1:
                break
    return headers, filled


def _choose_signal(path: Path, headers: dict[int, Header], filled: set[int], reading: ReadOptions) -> int:
    signals = {stream: header for stream, header in headers.items() if header.is_signal}
    names = [header.name for header in signals.values()]
    if reading.stream:
        chosen = [stream for stream, header in signals.items() if header.name == reading.stream]
        if len(chosen) > 1:
            chosen = [stream for stream in chosen if reading.source_id in (None, signals[stream].source_id)]
        if not chosen:
            raise Refusal(
                f'{path.name} has no signal called "{reading.stream}". {nearest(reading.stream, names)}'
            )
    else:
        chosen = [stream for stream in signals if stream in filled] or list(signals)
    if not chosen:
        raise Refusal(f"{path.name} holds no sampled signal.")
    if len(chosen) > 1:
        listed = "; ".join(
            f'"{signals[s].name}" (source id {signals[s].source_id or "none"})' for s in chosen
        )
        raise Refusal(
            f"{path.name} holds several signals: {listed}. Choose with --stream NAME, or --source-id ID."
        )
    return chosen[0]


def _find_triggers(
    headers: dict[int, Header], signal: int, reading: ReadOptions, legend: Legend | None
) -> tuple[str | None, tuple[int, int], EdgeDetector]:
    """The channel's name, its stream and column, and its detector. The signal's own channel comes first."""
    named = reading.trigger_channel or (legend.channel if legend and legend.sends_codes else None)
    streams = sorted((s for s in headers if headers[s].is_signal), key=lambda stream: stream != signal)
    if named:
        streams = [stream for stream in streams if named in channel_labels(headers[stream])] or [signal]
    for stream in streams if named or (reading.wants_triggers and (not legend or legend.sends_codes)) else ():
        labels = channel_labels(headers[stream])
        if channel := choose_channel(labels, channel_types(headers[stream]), named):
            mask = (
                reading.trigger_mask
                or (legend and legend.mask)
                or default_mask(channel, reading.largest_code)
            )
            return channel, (stream, labels.index(channel)), EdgeDetector(mask)
    return None, (signal, 0), EdgeDetector(None)


def _stated_delay(header: Header) -> float:
    try:
        return float(header.desc.findtext("synchronization/offset_mean") or 0)
    except ValueError:
        return 0.0


def _marker_texts(
    header: Header, stamps: NDArray[np.float64], values: NDArray[Any]
) -> list[tuple[float, str]]:
    if header.format == "string":
        return [
            (stamp, text) for stamp, row in zip(stamps.tolist(), values, strict=True) for text in row if text
        ]
    if header.type == "annotations":  # MNE-LSL's player: a channel per label, which holds the duration
        labels = channel_labels(header)
        return [(stamps[row], labels[column]) for row, column in np.argwhere(values)]
    if header.channels > 1:
        return []
    return [
        (stamp, f"{value:.10g}") for stamp, value in zip(stamps.tolist(), values[:, 0], strict=True) if value
    ]
