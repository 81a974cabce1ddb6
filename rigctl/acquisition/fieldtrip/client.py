"""Reads a buffer by version 1 of its wire protocol. A server answers in the byte order of the request."""

import math
import socket
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal

from ..header import MOST_CHANNELS

ByteOrder = Literal["<", ">"]

PREFIX_SIZE = 8
_VERSION = 1
_MOST_BYTES = 256_000_000
_CHAR = 0
_TYPES = ("u1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")


class Malformed(ValueError):
    """The bytes do not follow the protocol."""


class Request(IntEnum):
    HEADER = 0x201
    SAMPLES = 0x202
    EVENTS = 0x203
    WAIT = 0x402


class HeaderChunk(IntEnum):
    NAMES = 1
    RESOLUTIONS = 3
    CTF_RES4 = 7
    NEUROMAG_HEADER = 8
    NEUROMAG_ISOTRAK = 9
    NEUROMAG_HPI_RESULT = 10


class Counts(NamedTuple):
    samples: int
    events: int


class BufferEvent(NamedTuple):
    sample: int
    text: str  # its type and its value


@dataclass(frozen=True)
class BufferHeader:
    channels: int
    sfreq: float
    dtype: str  # such as "f4"
    names: tuple[str, ...] | None
    resolutions: tuple[float, ...] | None
    chunks: dict[int, bytes]


def encode_request(request: Request, numbers: tuple[int, ...], order: ByteOrder) -> bytes:
    return struct.pack(f"{order}HHI{len(numbers)}I", _VERSION, request, 4 * len(numbers), *numbers)


def parse_prefix(prefix: bytes, request: Request) -> tuple[ByteOrder, bool, int]:
    """The reply's byte order, whether the request was granted, and the size of what follows."""
    order: ByteOrder = "<" if prefix[:1] == b"\x01" else ">"
    version, command, size = _Reader(prefix, order).numbers("HHI")
    granted = request & 0xFF00 | 4
    if version != _VERSION or command not in (granted, granted + 1):
        raise Malformed(f"its reply begins with {prefix.hex(' ')}")
    if size > _MOST_BYTES:
        raise Malformed(f"it announces a reply of {size} bytes")
    return order, command == granted, size


def parse_counts(payload: bytes, order: ByteOrder) -> Counts:
    return Counts(*_Reader(payload, order).numbers("II"))


def parse_header(payload: bytes, order: ByteOrder) -> tuple[BufferHeader, Counts]:
    reader = _Reader(payload, order)
    channels, samples, events, sfreq, data_type, size = reader.numbers("IIIfII")
    if not (0 < channels <= MOST_CHANNELS and math.isfinite(sfreq) and sfreq > 0):
        raise Malformed(f"its header states {channels} channels at {sfreq:g} Hz")
    chunks = dict(_chunks(_Reader(reader.take(size), order)))
    names = resolutions = None
    if HeaderChunk.NAMES in chunks:
        names = tuple(chunks[HeaderChunk.NAMES].removesuffix(b"\0").decode(errors="replace").split("\0"))[
            :channels
        ]
        if len(names) < channels:
            raise Malformed(f"its header names {len(names)} of {channels} channels")
    if HeaderChunk.RESOLUTIONS in chunks:
        resolutions = _Reader(chunks[HeaderChunk.RESOLUTIONS], order).numbers(f"{channels}d")
        if not all(map(math.isfinite, resolutions)):
            raise Malformed("its header has a resolution that is not a number")
    header = BufferHeader(channels, sfreq, _dtype(data_type), names, resolutions, chunks)
    return header, Counts(samples, events)


def parse_samples(payload: bytes, order: ByteOrder) -> NDArray[Any]:
    """A row for each sample."""
    reader = _Reader(payload, order)
    channels, samples, data_type, _ = reader.numbers("IIII")
    if not 0 < channels <= MOST_CHANNELS:
        raise Malformed(f"its samples have {channels} channels")
    return reader.array(data_type, samples * channels).reshape(samples, channels)


def parse_events(payload: bytes, order: ByteOrder) -> list[BufferEvent]:
    reader, events = _Reader(payload, order), []
    while reader.left:
        type_type, type_length, value_type, value_length, sample, _, _, size = reader.numbers("IIIIiiiI")
        body = _Reader(reader.take(size), order)
        words = body.text(type_type, type_length), body.text(value_type, value_length)
        events.append(BufferEvent(sample, " ".join(filter(None, words))))
    return events


def _dtype(data_type: int) -> str:
    if data_type >= len(_TYPES):
        raise Malformed(f"it uses the unknown data type {data_type}")
    return _TYPES[data_type]


def _chunks(reader: "_Reader") -> Iterator[tuple[int, bytes]]:
    while reader.left:
        kind, size = reader.numbers("II")
        yield kind, reader.take(size)


class _Reader:
    def __init__(self, data: bytes, order: ByteOrder) -> None:
        self._data, self._order, self.left = data, order, len(data)

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise Malformed("a reply is shorter than it says")
        start, self.left = len(self._data) - self.left, self.left - size
        return self._data[start : start + size]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(self._order + layout, self.take(struct.calcsize(self._order + layout)))

    def array(self, data_type: int, length: int) -> NDArray[Any]:
        dtype = np.dtype(self._order + _dtype(data_type))
        return np.frombuffer(self.take(length * dtype.itemsize), dtype)

    def text(self, data_type: int, length: int) -> str:
        if data_type == _CHAR:
            return self.take(length).replace(b"\0", b"").decode(errors="replace")
        # MATLAB writes whole codes as doubles.
        return " ".join(str(number).removesuffix(".0") for number in self.array(data_type, length))


_PATIENCE = 5.0
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)  # only Linux has it
_MOST_AT_ONCE = 1 << 20
_Parsed = TypeVar("_Parsed")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str) -> Self:
        host, _, port = text.removeprefix("buffer://").rpartition(":")
        labels = host.removesuffix(".").split(".")
        if not (all(0 < len(label) < 64 for label in labels) and port.isdecimal() and 0 < int(port) < 2**16):
            raise Refusal(f'"{text}" is not an address. Write HOST:PORT; a buffer\'s port is usually 1972.')
        return cls(host.strip("[]"), int(port))


class Client:
    def __init__(self, address: Address, order: ByteOrder = "<") -> None:
        self._order = order
        self._socket = socket.create_connection(address, _PATIENCE)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def header(self) -> tuple[BufferHeader, Counts] | None:
        return self._ask(Request.HEADER, (), parse_header)

    def wait(self, known: Counts, seconds: float) -> Counts | None:
        """Returns as soon as the buffer has more than is known."""
        return self._ask(Request.WAIT, (*known, round(seconds * 1e3)), parse_counts)

    def samples(self, start: int, stop: int) -> NDArray[Any] | None:
        return self._ask(Request.SAMPLES, (start, stop - 1), parse_samples)

    def events(self, start: int, stop: int) -> list[BufferEvent] | None:
        return self._ask(Request.EVENTS, (start, stop - 1), parse_events)

    def close(self) -> None:
        self._socket.close()

    def _ask(
        self, request: Request, numbers: tuple[int, ...], parse: Callable[[bytes, ByteOrder], _Parsed]
    ) -> _Parsed | None:
        self._socket.sendall(encode_request(request, numbers, self._order))
        order, granted, size = parse_prefix(self._receive(PREFIX_SIZE), request)
        payload = self._receive(size)
        return parse(payload, order) if granted else None

    def _receive(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            # FieldTrip's server leaves Nagle's algorithm on, so it waits for each acknowledgement, which
            # the system would delay by 40 ms. The option lapses, and must be set anew each time.
            if _QUICKACK is not None:
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            if not (part := self._socket.recv(min(size - len(data), _MOST_AT_ONCE))):
                raise ConnectionError("it closed the connection")
            data += part
        return bytes(data)
