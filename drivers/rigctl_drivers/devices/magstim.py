"""Magstim 200²: set and armed over serial, and fired by a TTL line of another device.

The protocol is as open drivers use it. The fire command is left out on purpose.
"""

import itertools
import math
from collections.abc import Sequence
from enum import IntFlag
from typing import NamedTuple

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..driver import is_whole
from ..errors import DeviceError, Unsupported
from ..port import Link
from ..pulses import Capabilities, Pulse, Write
from .magstim_emulator import MagstimEmulator

_DATA_BYTES = {b"Q": 0, b"R": 0, b"@": 0, b"E": 0, b"J": 9, b"X": 1}
_REFUSALS = {b"?": "it found the data faulty", b"S": "it conflicts with the stimulator's state"}


class MagstimStatus(IntFlag):
    STANDBY = 1
    CHARGING = 2  # "armed" to Magstim; it goes back to 0 once READY is set
    READY = 4
    COIL_PRESENT = 8
    REPLACE_COIL = 16
    ERROR = 32
    FATAL = 64
    REMOTE = 128


class MagstimReply(NamedTuple):
    letter: bytes
    status: MagstimStatus = MagstimStatus(0)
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


def read_magstim_reply(buffer: bytes) -> Reading[MagstimReply]:
    letter, second = buffer[:1], buffer[1:2]
    if letter == b"?":
        return MagstimReply(letter, refusal="it does not know the command; this driver is for the 200²"), 1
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
        return MagstimReply(letter, refusal=_REFUSALS[second]), size
    return MagstimReply(letter, MagstimStatus(buffer[1]), data), size


_QUERY_PERIOD = 0.1
_LONGEST_CHARGE = 5.0
_RISE, _FALL = 0.010, 0.100  # to settle, for each 1 % of change
_PADDING = bytes(4)  # spoils half a command: zero is not the checksum of any
# Answers to the mode query: a unit alone, or the master of a BiStim² that fires pairs, of which B can be 0.
_ALONE, _PAIRED = b"0", (b"2", b"4")
_LIVE = MagstimStatus.CHARGING | MagstimStatus.READY


def _accepted(reply: MagstimReply) -> MagstimReply:
    if reply.refusal:
        raise DeviceError(f"it refused a command: {reply.refusal}")
    return reply


def _check_health(status: MagstimStatus) -> None:
    if status & (MagstimStatus.ERROR | MagstimStatus.FATAL):
        raise DeviceError("it reports an error: read the code on its panel")
    if MagstimStatus.REPLACE_COIL in status or MagstimStatus.COIL_PRESENT not in status:
        raise DeviceError("its coil is missing, too hot or faulty: let it cool, or replace it")
    if MagstimStatus.REMOTE not in status:
        raise DeviceError("it has dropped remote control: no command reached it in time")


class Magstim(AnsweringDriver[MagstimReply]):
    link = Link(baud=9600, rts=False)  # some cables fire it through RTS
    capabilities = Capabilities(lines=0, self_clearing=True, power=True)
    if_host_dies = "It drops remote control and should disarm, but until it does a TTL edge still fires it."
    read_reply = staticmethod(read_magstim_reply)

    def configure(self) -> None:
        self.power = 0
        self.ready = False  # as of its last reply
        self._armed = False
        self._mode = b""  # empty if it does not tell
        self._ready_by = math.inf
        self._asked_at = -math.inf
        self._to_confirm = False  # it was fired, and has not been asked since
        # The keep-alive retakes control, and so cannot show that it was lost. The settings can.
        self._queries = itertools.cycle([ASK_SETTINGS, TAKE_CONTROL])

    def emulator(self) -> MagstimEmulator:
        return MagstimEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return []

    def confirm(self) -> None:
        self._to_confirm = True

    @property
    def unanswered(self) -> int:
        return 1 if self._to_confirm or super().unanswered else 0

    def handle(self, reply: MagstimReply) -> None:
        self._check_state(reply)
        self.acknowledge()

    def _check_state(self, reply: MagstimReply) -> None:
        self.ready = MagstimStatus.READY in reply.status
        _check_health(_accepted(reply).status)
        if reply.letter == b"J":
            self._check_settings(reply.data)
        if not self._armed:
            if reply.status & _LIVE:
                raise DeviceError("it is armed, and not by us: check who else has control of it")
        elif self.ready:
            self._ready_by = math.inf
        elif MagstimStatus.CHARGING not in reply.status:
            raise DeviceError("it has disarmed: somebody stopped it, or it had no pulse for a minute")
        else:
            # It recharges after every pulse, so leaving the ready state is a fault only if it lasts.
            self._ready_by = min(self._ready_by, self.clock.now() + _LONGEST_CHARGE)
            if self.clock.now() > self._ready_by:
                raise DeviceError(f"it is not ready after {_LONGEST_CHARGE:g} s of charging")

    def tend(self) -> None:
        super().tend()
        if self.awaits_reply:
            return
        if self._to_confirm:
            self.port.write(ASK_SETTINGS)
            self.expect_for_send()
            self._to_confirm = False
        elif self.clock.now() - self._asked_at >= _QUERY_PERIOD:
            self._asked_at = self.clock.now()
            self.port.write(next(self._queries))
            self.expect()

    def prepare(self) -> None:
        self.make_safe()
        self._command(TAKE_CONTROL)
        self._command(encode_power(0))  # so that it is never armed at a power that we did not set
        self.power, self._to_confirm = 0, False
        self._mode = self._ask_mode()
        self._check_state(self._command(ASK_SETTINGS))

    def set_power(self, percent: int) -> None:
        if not (is_whole(percent) and 0 <= percent <= 100):
            raise Unsupported(f"its power is a whole percentage from 0 to 100, not {percent!r}")
        self._take_control()
        self._command(encode_power(percent))
        change, self.power = percent - self.power, percent
        self._settle(max(change * _RISE, -change * _FALL))

    def arm(self) -> None:
        super().arm()
        self._take_control()
        if not self._armed:
            if self._mode:
                self._mode = self._command(ASK_MODE).data
            self._check_settings(self._command(ASK_SETTINGS).data)
            self._command(ARM)
            self._armed, self._ready_by = True, math.inf
        self._settle(_QUERY_PERIOD)

    def make_safe(self) -> None:
        for reply in self.replies():  # while it is still judged as armed
            self.overhear(reply)
        self._armed = self.ready = False
        try:
            status = self._command(DISARM).status
        except DeviceError:  # half a command came first, or control was lost
            self._start_afresh()
            status = self._command(DISARM).status
        deadline = self.clock.now() + 0.5
        while status & _LIVE:
            if self.clock.now() > deadline:
                raise DeviceError("it is still armed: press its stop button")
            self.clock.sleep(0.02)
            status = self._command(TAKE_CONTROL).status

    def _leave(self) -> None:
        self.make_safe()
        self._command(RELEASE_CONTROL)

    def _start_afresh(self) -> None:
        self.port.write(_PADDING)
        self.clock.sleep(0.05)  # for its complaints, which `ask` passes over
        self._command(TAKE_CONTROL)

    def _ask_mode(self) -> bytes:
        try:
            return self._command(ASK_MODE).data
        except DeviceError:  # it does not know the letter, and may take the rest for half a command
            self._start_afresh()
            return b""

    def _take_control(self) -> None:
        self.catch_up()  # it takes one command at a time
        self._check_state(self._command(TAKE_CONTROL))

    def _settle(self, seconds: float) -> None:
        """Wait, with the link kept alive, and then until it is ready if it is armed."""
        end = self.clock.now() + seconds
        while self.clock.now() < end or (self._armed and not self.ready):
            self.clock.sleep(0.005)
            self.tend()
        self.catch_up()
        self._check_state(self._command(ASK_SETTINGS))

    def _check_settings(self, digits: bytes) -> None:
        first, second = int(digits[:3]), int(digits[3:6])
        if first != self.power:
            raise DeviceError(f"its power is {first} %, not the {self.power} % that was set: set it again")
        if second:
            raise DeviceError(f"it is a BiStim² with a second pulse of {second} %: use one 200² alone")
        # An interval of 0 makes both units discharge at once, whatever power B reads.
        if self._mode not in (b"", _ALONE) and not (self._mode in _PAIRED and int(digits[6:])):
            raise DeviceError("it is a BiStim² in a mode that can fire both units: use one 200² alone")

    def _command(self, command: bytes) -> MagstimReply:
        return _accepted(self.ask(command, lambda reply: reply.letter in (command[:1], b"?")))
