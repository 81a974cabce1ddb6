"""Hasomed RehaMove3: one current source on four channels, which gives one biphasic pulse per command.

The protocol is ScienceMode3, in its low-level mode. Numbers have their high byte first.
"""

import re
from binascii import crc_hqx
from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..errors import DeviceError, NoAnswer, Unsupported
from ..port import Link
from ..pulses import Capabilities, Levels, Pulse, Write, ms
from .rehamove3_emulator import RehaMove3Emulator

PHASE_GAP = 100e-6
_START, _STOP, _ESCAPE = 0xF0, 0x0F, 0x81
_HEADER = 9
_LONGEST = 1200


class RehaCommand(IntEnum):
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
    return encode_frame(number, RehaCommand.PULSE, data)


def read_reha_reply(buffer: bytes) -> Reading[Packet]:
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


_SHORTEST_PERIOD = 0.002
# Spoils half a frame. A stop byte would instead complete one that lacks only that, and fire it.
_PADDING = bytes(9)
_NOT_STARTED = 7
_ERROR_REPLIES = (66, 67)
_RESULTS = {
    1: "a command was damaged on the way: check the cable",
    2: "it refused a command's values",
    4: "stimulation timed out",
    _NOT_STARTED: "its high voltage is off: arm it first",
    10: "electrode error, and the pulse was withheld: check the electrodes and their leads",
    11: "it does not know a command: check its firmware",
}


def _check(reply: Packet) -> None:
    result = reply.data[0]
    if result or reply.command in _ERROR_REPLIES:
        raise DeviceError(_RESULTS.get(result, f"it reports error {result}"))


class RehaMove3(AnsweringDriver[Packet]):
    link = Link(baud=3_000_000, stop_bits=2, rtscts=True)
    capabilities = Capabilities(
        lines=4,
        shortest_pulse=20e-6,
        longest_pulse=4095e-6,
        time_step=1e-6,
        self_clearing=True,
        levels=Levels("A", most=0.130, step=0.0005),
    )
    if_host_dies = "No further pulse comes, but the high voltage stays on until another process ends it."
    read_reply = staticmethod(read_reha_reply)

    def emulator(self) -> RehaMove3Emulator:
        return RehaMove3Emulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        ordered = sorted(pulses, key=lambda pulse: pulse.at)
        if any(len(pulse.lines) > 1 for pulse in pulses):
            raise Unsupported("it has one current source, and stimulates one channel at a time")
        for first, second in pairwise(ordered):
            period = max(_SHORTEST_PERIOD, 2 * first.duration + PHASE_GAP)
            if round(second.at - first.at - period, 9) < 0:
                raise Unsupported(
                    f"it has one current source, so its pulses must start {ms(period)} apart, "
                    f"not {ms(second.at - first.at)}"
                )
        return [
            Write(pulse.at, encode_pulse(number, pulse.lines[0], pulse.level or 0.0, pulse.duration))
            for number, pulse in enumerate(ordered, 1)
        ]

    def send(self, data: bytes) -> None:
        self.port.write(data)
        self.expect_for_send()

    def handle(self, reply: Packet) -> None:
        _check(reply)
        if reply.command == RehaCommand.PULSE + 1:
            self.acknowledge()

    def prepare(self) -> None:
        self.make_safe()
        name = self._command(RehaCommand.DEVICE_ID).data[1:].decode("ascii", "replace").strip("\x00 ")
        self.identity = f"RehaMove3 {name}"

    def arm(self) -> None:
        """Switch the high voltage on."""
        super().arm()
        self._command(RehaCommand.START, b"\x00")  # the default of 150 V

    def make_safe(self) -> None:
        try:
            reply = self._stop()
        except NoAnswer:  # the first may have been taken for the rest of half a frame
            reply = self._stop()
        if reply.data[0] != _NOT_STARTED:
            _check(reply)

    def _stop(self) -> Packet:
        stop = _PADDING + encode_frame(2, RehaCommand.STOP)
        return self.ask(stop, lambda reply: reply.command == RehaCommand.STOP + 1)

    def _command(self, command: RehaCommand, data: bytes = b"") -> Packet:
        frame = encode_frame(0, command, data)
        reply = self.ask(frame, lambda reply: reply.command in (command + 1, *_ERROR_REPLIES))
        _check(reply)
        return reply
