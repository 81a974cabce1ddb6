"""The Magstim 200²'s serial protocol, as open drivers use it. The fire command is left out on purpose."""

from enum import IntFlag
from typing import NamedTuple

from ..answering import INCOMPLETE, NOISE, Reading

_DATA_BYTES = {b"Q": 0, b"R": 0, b"@": 0, b"E": 0, b"J": 9, b"X": 1}
_REFUSALS = {b"?": "it found the data faulty", b"S": "it conflicts with the stimulator's state"}


class Status(IntFlag):
    STANDBY = 1
    CHARGING = 2  # "armed" to Magstim; it goes back to 0 once READY is set
    READY = 4
    COIL_PRESENT = 8
    REPLACE_COIL = 16
    ERROR = 32
    FATAL = 64
    REMOTE = 128


class Reply(NamedTuple):
    letter: bytes
    status: Status = Status(0)
    data: bytes = b""
    refusal: str | None = None


def with_checksum(text: bytes) -> bytes:
    return text + bytes([~sum(text) & 0xFF])


TAKE_CONTROL = with_checksum(b"Q@")
RELEASE_CONTROL = with_checksum(b"R@")
ARM = with_checksum(b"EB")
DISARM = with_checksum(b"EA")
ASK_SETTINGS = with_checksum(b"J@")
ASK_MODE = with_checksum(b"X@")


def encode_power(percent: int) -> bytes:
    return with_checksum(b"@%03d" % percent)


def read_reply(buffer: bytes) -> Reading[Reply]:
    letter, second = buffer[:1], buffer[1:2]
    if letter == b"?":
        return Reply(letter, refusal="it does not know the command; this driver is for the 200²"), 1
    if letter not in _DATA_BYTES:
        return NOISE
    size = 3 if second in _REFUSALS else 3 + _DATA_BYTES[letter]
    data = buffer[2 : size - 1]
    if letter == b"J" and data and not data.isdigit():
        return NOISE
    if len(buffer) < size:
        return INCOMPLETE
    if buffer[:size] != with_checksum(buffer[: size - 1]):
        return NOISE
    if second in _REFUSALS:
        return Reply(letter, refusal=_REFUSALS[second]), size
    return Reply(letter, Status(buffer[1]), data), size
