"""Hasomed's ScienceMode3, in its low-level mode. Numbers have their high byte first."""

import re
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

from ..answering import INCOMPLETE, NOISE, Reading

PHASE_GAP = 100e-6
_START, _STOP, _ESCAPE = 0xF0, 0x0F, 0x81
_HEADER = 9
_LONGEST = 1200


class Command(IntEnum):
    """The reply to each is the next number."""

    START = 0
    PULSE = 2
    STOP = 4
    DEVICE_ID = 52


class Packet(NamedTuple):
    number: int
    command: int
    data: bytes


def _escaped(byte: int) -> bytes:
    return bytes([_ESCAPE, byte ^ 0x55])


def encode_frame(number: int, command: int, data: bytes = b"") -> bytes:
    plain = (number % 64 << 10 | command).to_bytes(2, "big") + data
    body = b"".join(_escaped(byte) if byte in (_START, _STOP, _ESCAPE) else bytes([byte]) for byte in plain)
    return _header(body) + body + bytes([_STOP])


def _header(body: bytes) -> bytes:
    fields = (_HEADER + len(body) + 1).to_bytes(2, "big") + crc_hqx(body, 0).to_bytes(2, "big")
    return bytes([_START]) + b"".join(map(_escaped, fields))


def encode_pulse(number: int, channel: int, current: float, width: float) -> bytes:
    """Two equal and opposite phases, so that no charge is left in the skin. Channels count from 1."""
    points = ((width, current), (PHASE_GAP, 0.0), (width, -current))
    data = bytes([0x80 | (channel - 1) << 5 | len(points) - 1])
    for seconds, amperes in points:
        data += (round(seconds * 1e6) << 20 | round(amperes * 2000) + 300 << 10).to_bytes(4, "big")
    return encode_frame(number, Command.PULSE, data)


def read_reply(buffer: bytes) -> Reading[Packet]:
    # The header is read by position, since its escaped bytes can look like a start or a stop.
    if buffer[0] != _START or any(byte != _ESCAPE for byte in buffer[1:_HEADER:2]):
        return NOISE
    end = buffer.find(_STOP, _HEADER)
    if end < 0:
        return INCOMPLETE if len(buffer) < _LONGEST else NOISE
    body = buffer[_HEADER:end]
    plain = re.sub(b"\x81(.)", lambda escape: bytes([escape[1][0] ^ 0x55]), body, flags=re.DOTALL)
    if end >= _LONGEST or buffer[:_HEADER] != _header(body) or len(plain) < 3:
        return NOISE
    return Packet(plain[0] >> 2, (plain[0] & 3) << 8 | plain[1], plain[2:]), end + 1
