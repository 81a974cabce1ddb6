"""Writes XDF with no buffer of its own, so that a killed process loses nothing it was given."""

import datetime
import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ..header import Header, node
from .chunks import BOUNDARY, MAGIC, Tag, stamped_sample

_BYTES_BETWEEN_BOUNDARIES = 1_000_000


@dataclass
class _Stream:
    header: Header
    first: float = 0.0
    last: float = 0.0
    count: int = 0


class XdfWriter:
    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._streams: list[_Stream] = []
        self._size = self._last_boundary = 0
        self._append(MAGIC)
        now = datetime.datetime.now().astimezone().strftime("%Y-%m-%dT%H:%M:%S%z")
        self._chunk(Tag.FILE_HEADER, _xml(version="1.0", datetime=now))

    def open_stream(self, header: Header, xml: str | None = None) -> int:
        """`xml` is the description as it was received, if it was."""
        self._streams.append(_Stream(header))
        self._chunk(Tag.STREAM_HEADER, _id(len(self._streams)), (xml or header.xml()).encode())
        return len(self._streams)

    def samples(self, stream: int, stamps: NDArray[np.float64], values: Any) -> None:
        """`values` is (time, channel): an array, or rows of text."""
        state = self._streams[stream - 1]
        if state.header.format == "string":
            body = b"".join(
                struct.pack("<Bd", 8, stamp) + b"".join(map(_text, row))
                for stamp, row in zip(stamps, values, strict=True)
            )
        else:
            table = np.empty(len(stamps), stamped_sample(state.header))
            table["marker"], table["stamp"], table["values"] = 8, stamps, values
            body = table.tobytes()
        self._chunk(Tag.SAMPLES, _id(stream), _length(len(stamps)), body)
        state.first = state.first if state.count else float(stamps[0])
        state.last, state.count = float(stamps[-1]), state.count + len(stamps)
        if self._size - self._last_boundary > _BYTES_BETWEEN_BOUNDARIES:
            self._chunk(Tag.BOUNDARY, BOUNDARY)
            self._last_boundary = self._size

    def offset(self, stream: int, time: float, value: float) -> None:
        self._chunk(Tag.CLOCK_OFFSET, _id(stream), struct.pack("<dd", time, value))

    def sync(self) -> None:
        """Against a power cut. It can take long, so call it from a thread that has time."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            for number, state in enumerate(self._streams, 1):
                footer = _xml(
                    first_timestamp=state.first, last_timestamp=state.last, sample_count=state.count
                )
                self._chunk(Tag.STREAM_FOOTER, _id(number), footer)
            self.sync()

    def _chunk(self, tag: Tag, *parts: bytes) -> None:
        self._append(b"".join([_length(sum(map(len, parts)) + 2), tag.to_bytes(2, "little"), *parts]))

    def _append(self, data: bytes) -> None:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            # A full disk must not leave half a chunk, at which other readers fail.
            self._file.truncate(self._size)
            self._file.seek(self._size)
            raise
        self._size += len(data)


def _id(stream: int) -> bytes:
    return stream.to_bytes(4, "little")


def _length(value: int) -> bytes:
    size = 1 if value < 2**8 else 4 if value < 2**32 else 8
    return bytes([size]) + value.to_bytes(size, "little")


def _text(value: str | bytes) -> bytes:
    data = value if isinstance(value, bytes) else value.encode(errors="replace")
    return _length(len(data)) + data


def _xml(**values: object) -> bytes:
    return (
        b'<?xml version="1.0"?>'
        + ElementTree.tostring(node(None, "info", **values), encoding="unicode").encode()
    )
