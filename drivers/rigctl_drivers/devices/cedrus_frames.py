"""Cedrus's XID 2 protocol. It has no terminators and no checksums."""

import re
from typing import NamedTuple

from ..answering import INCOMPLETE, NOISE, Reading

IDENTIFY = b"_c1"
ASK_PRODUCT = b"_d2"
ASK_FIRMWARE = b"_d4"
ASK_LINES = b"_ml"
ASK_TIMER = b"_e5"
ASK_DURATION = b"_mp"
ASK_LOGIC = b"_al"
SET_DURATION = b"mp"
SET_LINES = b"mh"
XID_MODE = b"c10"
RESET_TIMER = b"e5"
RESET_OUTPUTS = b"mz"
XID = b"_xid"
_VALUE_BYTES = {XID: 1, ASK_LINES: 1, ASK_TIMER: 4, ASK_DURATION: 4, ASK_LOGIC: 1}
# A StimTracker's report of an input, as far as it has come: o, the input, a key, on or off, and the timer.
_INPUT_REPORT = re.compile(rb"o([A-Z](.([01].{0,4})?)?)?", re.DOTALL)


class Key(NamedTuple):
    key: int
    pressed: bool
    timer: float
    port: int = 0  # 0 for buttons and 1 for a Lumina's second pad; light sensors and voice keys have others


class Answer(NamedTuple):
    prefix: bytes  # empty for a lone character
    value: int


def encode_duration(milliseconds: int) -> bytes:
    return SET_DURATION + milliseconds.to_bytes(4, "little")


def encode_mask(mask: int) -> bytes:
    # Always the whole mask: the device has no command that changes one line.
    return SET_LINES + mask.to_bytes(2, "little")


def read_reply(buffer: bytes) -> Reading[Key | Answer]:
    if buffer[0] == ord("k") and not (buffer[1:] and buffer[1] & 0x0C):
        if len(buffer) < 6:
            return INCOMPLETE
        info, timer = buffer[1], int.from_bytes(buffer[2:6], "little")
        return Key(info >> 5 or 8, bool(info & 0x10), timer / 1000, info & 0x0F), 6
    if _INPUT_REPORT.fullmatch(buffer[:8]):
        return INCOMPLETE if len(buffer) < 8 else (None, 8)
    if buffer[0] == 0:  # newer firmware ends that report with one
        return NOISE
    for prefix, size in _VALUE_BYTES.items():
        end = len(prefix) + size
        if prefix.startswith(buffer[: len(prefix)]):
            value = int.from_bytes(buffer[len(prefix) : end], "little")
            return INCOMPLETE if len(buffer) < end else (Answer(prefix, value), end)
    return Answer(b"", buffer[0]), 1
