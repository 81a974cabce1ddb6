"""Which streams an XDF file holds, and which of them is meant."""

import itertools
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rigctl.errors import Refusal
from rigctl.protocol.reading.spelling import nearest

from ..description import channel_types
from ..header import Header
from ..options import ReadOptions
from ..xdf import Opened, Samples, XdfReader

_CHUNKS_TO_LOOK_AT = 3000
_MANY = 500  # samples, which no stream of markers has in its first seconds


class XdfStreams(NamedTuple):
    """The streams near the start of a file, and how many samples each has there."""

    file: str
    headers: dict[int, Header]
    counts: Counter[int]

    def signals(self) -> list[int]:
        """A stream that declares neither a rate nor its kind is one only for want of another."""
        return [stream for stream, header in self.headers.items() if header.is_signal] or [
            stream
            for stream, header in self.headers.items()
            if header.format != "string"
            and not (header.is_markers or header.is_companion)
            and self.counts[stream] >= _MANY
        ]

    def name_of(self, stream: int) -> str:
        """The shortest that `--stream` or `--markers` takes for it and for no other."""
        names = _names(stream, self.headers[stream])
        return next(name for name in names if self.called(name) == [stream] or name == names[2])

    def called(self, name: str) -> list[int]:
        exact = [stream for stream, header in self.headers.items() if header.name == name]
        return exact or [stream for stream, header in self.headers.items() if name in _names(stream, header)]

    def choose_signal(self, reading: ReadOptions) -> tuple[int, list[str]]:
        """With notes on the others."""
        signals = self.signals()
        if not signals:
            raise Refusal(f"{self.file} holds no sampled signal.")
        named = [stream for stream in signals if not reading.stream or stream in self.called(reading.stream)]
        if not named:
            hint = nearest(reading.stream or "", map(self.name_of, signals))
            raise Refusal(f'{self.file} has no signal called "{reading.stream}". {hint}')
        # A rig's source id is that of the real amplifier, and not of one that was simulated.
        if reading.source_id and (len(named) > 1 or not reading.stream):
            ids = {stream: (self.headers[stream].source_id, self.headers[stream].host) for stream in named}
            if not (named := [stream for stream in named if reading.source_id in ids[stream]]):
                known = nearest(reading.source_id, (own for own, _ in ids.values()))
                raise Refusal(f'{self.file} has no signal with the source id "{reading.source_id}". {known}')
        filled = [stream for stream in named if self.counts[stream]] or named
        chosen = [stream for stream in filled if self._is_brain(stream, reading)] or filled
        if len(chosen) > 1:
            listed = "; ".join(map(self._described, chosen))
            raise Refusal(f"{self.file} holds several signals: {listed}. Choose with --stream NAME.")
        others = ", ".join(self._described(stream) for stream in named if stream != chosen[0])
        note = f'The signal "{self.name_of(chosen[0])}" was analysed, and not {others}.'
        return chosen[0], [note] if others else []

    def _is_brain(self, stream: int, reading: ReadOptions) -> bool:
        return bool({"eeg", "mag", "grad"} & set(channel_types(self.headers[stream], reading)))

    def _described(self, stream: int) -> str:
        header = self.headers[stream]
        facts = [header.type or "no type", f"source id {header.source_id or 'none'}"]
        return f'"{self.name_of(stream)}" ({", ".join(facts if self.counts[stream] else ["no samples"])})'


def streams_in(path: Path) -> XdfStreams:
    found = XdfStreams(path.name, {}, Counter())
    spans: dict[int, tuple[float, float]] = {}
    for chunk in itertools.islice(XdfReader(path).chunks(final=True), _CHUNKS_TO_LOOK_AT):
        if isinstance(chunk, Opened):
            found.headers[chunk.stream] = chunk.header
        elif isinstance(chunk, Samples):
            found.counts[chunk.stream] += len(chunk.stamps)
            spans[chunk.stream] = spans.get(chunk.stream, chunk.stamps)[0], chunk.stamps[-1]
            is_seen = len(found.headers) > 1 and all(found.counts[own] >= 3 for own in found.headers)
            if is_seen and max(found.counts.values()) >= _MANY:
                break
    for stream, (first, last) in spans.items():
        header = found.headers[stream]
        # A stream of triggers that declares a rate, and sends a sample for each event only.
        is_sparse = 1 < found.counts[stream] < 0.1 * header.sfreq * (last - first)
        if is_sparse and header.is_signal and header.channels == 1:
            found.headers[stream] = replace(header, type="Markers")
    return found


def _names(stream: int, header: Header) -> tuple[str, ...]:
    name, host = header.name, header.host
    return name, f"{name}@{host}" if host else name, f"{name}#{stream}", f"#{stream}", str(stream), host
