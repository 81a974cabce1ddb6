"""Reads XDF chunk by chunk, so that memory stays flat and a growing or torn file can be read.

It never writes.
"""

import contextlib
import gzip
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal

from ..header import FORMATS, Header
from .chunks import BOUNDARY, MAGIC, Chunk, Offset, Opened, Samples, Tag, stamped_sample

_LARGEST_CHUNK = 2**30
_GZIP_ERRORS = (EOFError, gzip.BadGzipFile, zlib.error)
_SEARCH_BLOCK = 2**20


class _Incomplete(Exception):
    pass


class XdfReader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = len(MAGIC)
        self._headers: dict[int, Header] = {}
        self._last_stamp: dict[int, float] = {}
        self.damaged = 0  # bytes that could not be read
        self.broken_off = False  # its compression is damaged, and hides how much is lost
        with self._open() as file, contextlib.suppress(*_GZIP_ERRORS):
            if file.read(len(MAGIC)) == MAGIC:
                return
        raise Refusal(f"{path} is not an XDF file.")

    @property
    def progress(self) -> float:
        return min(self._position / max(self._path.stat().st_size, 1), 1.0)

    def chunks(self, *, final: bool) -> Iterator[Chunk]:
        """The whole chunks that are new since the last call.

        Unless `final`, a torn one may yet be completed.
        """
        try:
            yield from self._chunks(final)
        except _GZIP_ERRORS:
            self.broken_off = True

    def _chunks(self, final: bool) -> Iterator[Chunk]:
        with self._open() as file:
            file.seek(self._position)
            while True:
                try:
                    if (content := _next_chunk(file)) is None:
                        return
                    chunk = self._parse(content)
                except (_Incomplete, ValueError, struct.error, IndexError, KeyError) as error:
                    if isinstance(error, _Incomplete) and not final:
                        return
                    self._skip_to_boundary(file)
                    continue
                self._position = file.tell()
                if chunk:
                    yield chunk

    def _open(self) -> IO[bytes]:
        try:
            zipped = self._path.suffix.casefold() in (".xdfz", ".gz")
            return cast(IO[bytes], gzip.open(self._path)) if zipped else self._path.open("rb")
        except OSError as error:
            raise Refusal(f"Cannot read {self._path}: {error.strerror}.") from None

    def _skip_to_boundary(self, file: IO[bytes]) -> None:
        file.seek(position := self._position)
        while len(block := file.read(_SEARCH_BLOCK)) == _SEARCH_BLOCK and BOUNDARY not in block:
            file.seek(position := position + _SEARCH_BLOCK - len(BOUNDARY))
        position += block.index(BOUNDARY) + len(BOUNDARY) if BOUNDARY in block else len(block)
        self.damaged += position - self._position
        self._position = file.seek(position)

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
        if not np.isfinite(stamps).all():
            raise ValueError("a stamp is not a number")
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
