"""What the host and the board say to each other. The head of firmware.cpp gives the layout."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

VERSION = 1
TICKS_A_SECOND = 2_000_000
WRAP = 1 << 32
END = b"\xc0"
_LONGEST_FRAME = 40


class Cause(IntEnum):
    """Why the board has halted."""

    NONE = 0
    STARTED = 1
    HUNG = 2
    STOP_LOOP = 3
    HEARTBEAT = 4
    CORRUPT = 5
    TOO_LONG = 6
    TOO_FAST = 7
    LATE = 8
    DISORDER = 9


class Status(NamedTuple):
    number: int  # of the question that it answers, or 0
    version: int
    time: int
    halted: int
    is_armed: bool
    is_loop_open: bool
    cause: int
    line: int


class Edge(NamedTuple):
    time: int
    mask: int


class Button(NamedTuple):
    time: int
    key: int
    is_pressed: bool


class Garbled(NamedTuple):
    data: bytes


Reply = Status | Edge | Button | Garbled


def frame(letter: bytes, fields: bytes) -> bytes:
    body = letter + fields
    body += crc_hqx(body, 0xFFFF).to_bytes(2, "big")
    return body.replace(b"\xdb", b"\xdb\xdd").replace(END, b"\xdb\xdc") + END


def question(letter: bytes, number: int, *ticks: int) -> bytes:
    return frame(letter, struct.pack(f"<B{len(ticks)}I", number, *ticks))


def edge(time: int, mask: int) -> bytes:
    return frame(b"E", struct.pack("<I", time % WRAP) + mask.to_bytes(3, "little"))


def limit(line: int, longest: int, period: int, burst_period: int, burst: int) -> bytes:
    return frame(b"L", struct.pack("<BIIIH", line, longest, period, burst_period, burst))


def read_reply(buffer: bytes) -> tuple[Reply | None, int]:
    escaped, end, _ = buffer.partition(END)
    if not end:
        return (Garbled(buffer), len(buffer)) if len(buffer) > _LONGEST_FRAME else (None, 0)
    return _parse(escaped) if escaped else None, len(escaped) + 1


def _parse(escaped: bytes) -> Reply:
    body = escaped.replace(b"\xdb\xdc", END).replace(b"\xdb\xdd", b"\xdb")
    fields = body[1:-2]
    match crc_hqx(body, 0xFFFF), body[:1], len(fields):
        case 0, b"S", 14:
            return Status(*struct.unpack("<BBII??BB", fields))
        case 0, b"E", 7:
            return Edge(int.from_bytes(fields[:4], "little"), int.from_bytes(fields[4:], "little"))
        case 0, b"B", 6:
            return Button(*struct.unpack("<IB?", fields))
    return Garbled(escaped)
