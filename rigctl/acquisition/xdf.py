"""The XDF file format. Stamps and collection times are on the sender's clock."""

import contextlib
import datetime
import gzip
import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal

from .header import FORMATS, Header, info_xml

MAGIC = b"XDF:"
BOUNDARY = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")


class Tag(IntEnum):
    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    STREAM_FOOTER = 6


class Opened(NamedTuple):
    stream: int
    header: Header


class Samples(NamedTuple):
    stream: int
    stamps: NDArray[np.float64]
    values: NDArray[Any]  # (time, channel); strings are objects


class Offset(NamedTuple):
    stream: int
    time: float
    value: float  # added to a stamp, it gives the recorder's clock


Chunk = Opened | Samples | Offset


def stamped_sample(header: Header) -> np.dtype[np.void]:
    return np.dtype(
        [("marker", "u1"), ("stamp", "<f8"), ("values", FORMATS[header.format], (header.channels,))]
    )


_LARGEST_CHUNK = 2**30
_GZIP_ERRORS = (EOFError, gzip.BadGzipFile, zlib.error)
_SEARCH_BLOCK = 2**20


class _Incomplete(Exception):
    pass


class XdfReader:
    """Reads chunk by chunk, so that memory stays flat and a growing or torn file can be read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.position = len(MAGIC)
        self._headers: dict[int, Header] = {}
        self._last_stamp: dict[int, float] = {}
        self.unstamped = 0  # samples whose stamp is not a number
        self.damaged = 0  # bytes that could not be read
        self.broken_off = False  # its compression is damaged, and hides how much is lost
        with self._open() as file, contextlib.suppress(*_GZIP_ERRORS):
            if file.read(len(MAGIC)) == MAGIC:
                return
        raise Refusal(f"{path} is not an XDF file.")

    @property
    def progress(self) -> float:
        return min(self.position / max(self._path.stat().st_size, 1), 1.0)

    def chunks(self, *, final: bool, until: float = math.inf) -> Iterator[Chunk]:
        """The whole chunks that are new since the last call.

        Unless `final`, a torn one may yet be completed.
        """
        try:
            yield from self._chunks(final, until)
        except _GZIP_ERRORS:
            self.broken_off = True

    def _chunks(self, final: bool, until: float) -> Iterator[Chunk]:
        with self._open() as file:
            file.seek(self.position)
            while self.position < until:
                try:
                    if (content := _next_chunk(file)) is None:
                        return
                    chunk = self._parse(content)
                except (_Incomplete, ValueError, struct.error, IndexError, KeyError) as error:
                    if isinstance(error, _Incomplete) and not final:
                        return
                    self._skip_to_boundary(file)
                    continue
                self.position = file.tell()
                if chunk:
                    yield chunk

    def _open(self) -> IO[bytes]:
        try:
            zipped = self._path.suffix.casefold() in (".xdfz", ".gz")
            return cast(IO[bytes], gzip.open(self._path)) if zipped else self._path.open("rb")
        except OSError as error:
            raise Refusal(f"Cannot read {self._path}: {error.strerror}.") from None

    def _skip_to_boundary(self, file: IO[bytes]) -> None:
        file.seek(position := self.position)
        while len(block := file.read(_SEARCH_BLOCK)) == _SEARCH_BLOCK and BOUNDARY not in block:
            file.seek(position := position + _SEARCH_BLOCK - len(BOUNDARY))
        position += block.index(BOUNDARY) + len(BOUNDARY) if BOUNDARY in block else len(block)
        self.damaged += position - self.position
        self.position = file.seek(position)

    def _parse(self, content: bytes) -> Chunk | None:
        tag = int.from_bytes(content[:2], "little")
        stream = int.from_bytes(content[2:6], "little")
        if tag == Tag.STREAM_HEADER:
            self._headers[stream] = Header.parse(content[6:].decode(errors="replace"))
            return Opened(stream, self._headers[stream])
        if tag == Tag.SAMPLES:
            return self._samples(stream, content)
        if tag == Tag.CLOCK_OFFSET and stream in self._headers:
            offset = Offset(stream, *struct.unpack_from("<dd", content, 6))
            return offset if math.isfinite(offset.time + offset.value) else None
        return None

    def _samples(self, stream: int, content: bytes) -> Samples | None:
        header = self._headers[stream]
        count, at = _length(content, 6)
        if count > len(content):
            raise ValueError("more samples than bytes")
        if (
            header.format != "string"
            and len(content) - at == count * (layout := stamped_sample(header)).itemsize
        ):
            table = np.frombuffer(content, layout, count, at)
            if (table["marker"] != 8).any():
                raise ValueError("a sample has no stamp where its size says that it has")
            stamps, values = table["stamp"].copy(), table["values"]
        else:
            stamps, values = self._sample_by_sample(stream, content, count, at)
        if not count:
            return None
        if not (is_stamped := np.isfinite(stamps)).all():
            self.unstamped += int((~is_stamped).sum())
            if header.is_signal and is_stamped.any():  # a sample keeps its place between its neighbours
                stamps = np.interp(np.arange(count), np.flatnonzero(is_stamped), stamps[is_stamped])
            elif not len(stamps := stamps[is_stamped]):
                return None
            else:
                values = values[is_stamped]
        self._last_stamp[stream] = stamps[-1]
        return Samples(stream, stamps, values)

    def _sample_by_sample(
        self, stream: int, content: bytes, count: int, at: int
    ) -> tuple[NDArray[np.float64], NDArray[Any]]:
        header = self._headers[stream]
        stamp, period = self._last_stamp.get(stream, 0.0), 1 / header.sfreq if header.sfreq else 0.0
        size = 0 if header.format == "string" else np.dtype(FORMATS[header.format]).itemsize * header.channels
        stamps, parts = np.empty(count), []
        for index in range(count):
            if content[at] not in (0, 8):
                raise ValueError("a stamp has an unknown size")
            stamps[index] = stamp = (
                struct.unpack_from("<d", content, at + 1)[0] if content[at] else stamp + period
            )
            at += 1 + content[at]
            for _ in range(1 if size else header.channels):
                length, at = (size, at) if size else _length(content, at)
                parts.append(content[at : (at := at + length)])
        if at != len(content):
            raise ValueError("the samples do not fill their chunk")
        if size:
            return stamps, np.frombuffer(b"".join(parts), FORMATS[header.format]).reshape(
                count, header.channels
            )
        texts = np.array([part.decode(errors="replace") for part in parts], dtype=object)
        return stamps, texts.reshape(count, header.channels)


def _next_chunk(file: IO[bytes]) -> bytes | None:
    if not (lead := file.read(1)):
        return None
    if lead[0] not in (1, 4, 8):
        raise ValueError("no chunk starts here")
    if len(size := file.read(lead[0])) < lead[0]:
        raise _Incomplete
    if not 2 <= (length := int.from_bytes(size, "little")) <= _LARGEST_CHUNK:
        raise ValueError("no chunk has this size")
    if len(content := file.read(length)) < length:
        raise _Incomplete
    return content


def _length(content: bytes, at: int) -> tuple[int, int]:
    if (size := content[at]) not in (1, 4, 8):
        raise ValueError("a length has an unknown size")
    return int.from_bytes(content[at + 1 : at + 1 + size], "little"), at + 1 + size


_BYTES_BETWEEN_BOUNDARIES = 1_000_000


@dataclass
class _Stream:
    header: Header
    first: float = 0.0
    last: float = 0.0
    count: int = 0


class XdfWriter:
    """Writes with no buffer of its own, so that a killed process loses nothing it was given."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._streams: list[_Stream] = []
        self._size = self._last_boundary = 0
        self._append(MAGIC)
        now = datetime.datetime.now().astimezone().strftime("%Y-%m-%dT%H:%M:%S%z")
        self._chunk(Tag.FILE_HEADER, info_xml(version="1.0", datetime=now).encode())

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
        self._chunk(Tag.SAMPLES, _id(stream), _encode_length(len(stamps)), body)
        state.first = state.first if state.count else float(stamps[0])
        state.last, state.count = float(stamps[-1]), state.count + len(stamps)
        if self._size - self._last_boundary > _BYTES_BETWEEN_BOUNDARIES:
            self._chunk(Tag.BOUNDARY, BOUNDARY)
            self._last_boundary = self._size

    def offset(self, stream: int, time: float, value: float) -> None:
        self._chunk(Tag.CLOCK_OFFSET, _id(stream), struct.pack("<dd", time, value))

    def sync(self) -> None:
        """Flushes to disk, against a power cut. It can take long, so call it from a thread that has time."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            for number, state in enumerate(self._streams, 1):
                footer = info_xml(
                    first_timestamp=state.first, last_timestamp=state.last, sample_count=state.count
                )
                self._chunk(Tag.STREAM_FOOTER, _id(number), footer.encode())
            self.sync()

    def _chunk(self, tag: Tag, *parts: bytes) -> None:
        self._append(b"".join([_encode_length(sum(map(len, parts)) + 2), tag.to_bytes(2, "little"), *parts]))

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


def _encode_length(value: int) -> bytes:
    size = 1 if value < 2**8 else 4 if value < 2**32 else 8
    return bytes([size]) + value.to_bytes(size, "little")


def _text(value: str | bytes) -> bytes:
    data = value if isinstance(value, bytes) else value.encode(errors="replace")
    return _encode_length(len(data)) + data
