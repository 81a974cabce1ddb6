"""An Arduino that runs StandardFirmata: digital pins, which hold."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar, NamedTuple

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..driver import Option, is_whole
from ..errors import DeviceError, NoAnswer
from ..port import Link
from ..pulses import Capabilities, Pulse, Write, edges, lines_of
from .firmata_emulator import FirmataEmulator

ASK_VERSION = b"\xf9"  # never sent: its answer is also how a board announces that it has restarted
ASK_FIRMWARE = b"\xf0\x79\xf7"
ASK_CAPABILITIES = b"\xf0\x6b\xf7"
_CAPABILITIES, _PIN_STATE = 0x6C, 0x6E
_OUTPUT = 1
_QUIET = 0.010  # after which a write that had no room for a query behind it gets one
_RESTARTED = "the board has restarted: check its power supply and its USB cable"
_END_SYSEX = b"\xf7"
_START_UP = 6.0  # the blink alone takes 2.1 s, and the bootloader comes before it


class Version(NamedTuple):
    """Of the protocol or, with a name, of the firmware."""

    major: int
    minor: int
    name: str | None = None


class Sysex(NamedTuple):
    command: int
    data: bytes


FirmataReply = Version | Sysex


def encode_pin_query(pin: int) -> bytes:
    return bytes([0xF0, 0x6D, pin, 0xF7])


def encode_output_mode(pin: int) -> bytes:
    return bytes([0xF4, pin, _OUTPUT])


def encode_pins(pins: Sequence[int], mask: int, before: int = 0) -> bytes:
    """Set every port of eight pins that holds one of `pins`. Bit 0 of `mask` is the first of them.

    The ports arrive one after the other, so those that differ from the mask `before` go first.
    """
    high = sum(1 << pins[line - 1] for line in lines_of(mask))
    changing = {pins[line - 1] // 8 for line in lines_of(mask ^ before)}
    ports = sorted(changing) + sorted({pin // 8 for pin in pins} - changing)
    values = {port: high >> 8 * port & 0xFF for port in ports}
    return b"".join(bytes([0x90 + port, value & 0x7F, value >> 7]) for port, value in values.items())


def output_pins(capabilities: bytes) -> set[int]:
    """The board lists pairs of mode and resolution for each pin in turn, and ends each list with 7F."""
    return {pin for pin, pairs in enumerate(capabilities.split(b"\x7f")) if _OUTPUT in pairs[::2]}


def _is_firmware(reply: FirmataReply) -> bool:
    return isinstance(reply, Version) and reply.name is not None


def _are_pins(pins: object) -> bool:
    if not isinstance(pins, list | tuple) or not pins:
        return False
    return all(is_whole(pin) and 2 <= pin < 128 and pin != 13 for pin in pins) and len(set(pins)) == len(pins)


class Firmata(AnsweringDriver[FirmataReply]):
    if_host_dies = "A pin that is high stays high until another process clears it or restarts the board."
    options: ClassVar = {
        "pins": Option(
            "the board's pin for each line, such as [2, 3, 4], with no repeats and without 0 and 1, "
            "which carry the link, or 13, which blinks at start-up",
            _are_pins,
        ),
        "baud": Option(
            "57600 for StandardFirmata, or 115200 for ConfigurableFirmata",
            lambda baud: baud in (57_600, 115_200),
            default=57_600,
        ),
    }

    def configure(self) -> None:
        self.link = Link(baud=self.settings["baud"])
        self._query = encode_pin_query(self.settings["pins"][0])
        self._running = self._restarted = False
        self._unasked = 0  # writes with no query behind them yet
        self._sent_at = -math.inf
        # Each port takes three bytes, or half a millisecond, and an edge must be through before the next.
        ports = len(encode_pins(self.settings["pins"], 0)) // 3
        self.capabilities = Capabilities(lines=len(self.settings["pins"]), shortest_pulse=ports / 1000)

    def emulator(self) -> FirmataEmulator:
        return FirmataEmulator(self.settings["pins"])

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        """No write is acknowledged, so a query follows each, unless it would hold up the next edge."""
        writes, before = [], 0
        for (at, mask), (following, _) in pairwise([*edges(pulses), (math.inf, 0)]):
            data = encode_pins(self.settings["pins"], mask, before)
            on_the_wire = len(data + self._query) * 10 / self.link.baud
            writes.append(Write(at, data + self._query if on_the_wire <= following - at else data))
            before = mask
        return writes

    @staticmethod
    def read_reply(buffer: bytes) -> Reading[FirmataReply]:
        # Only command bytes have their top bit set, so the data of a message end at the next of them.
        end = next((index for index, byte in enumerate(buffer) if index and byte > 0x7F), len(buffer))
        match list(buffer[: end + 1]):
            case [0xF9, major, minor, *_] if end >= 3:
                return Version(major, minor), 3
            case [0xF0, 0x79, major, minor, *name, 0xF7]:
                return Version(major, minor, bytes(name[::2]).decode()), end + 1
            case [0xF0, command, *data, 0xF7] if command in (_CAPABILITIES, _PIN_STATE):
                return Sysex(command, bytes(data)), end + 1
            case [0xF9 | 0xF0, *_] if end == len(buffer):
                return INCOMPLETE
        return NOISE

    def send(self, data: bytes) -> None:
        self.port.write(data)
        self._sent_at = self.clock.now()
        self._unasked += 1
        if data.endswith(self._query):
            self._expect_answer()

    @property
    def unanswered(self) -> int:
        return super().unanswered + self._unasked

    def handle(self, reply: FirmataReply) -> None:
        match reply:
            case Version(name=None):
                self._restarted = True
            case Sysex(command, data) if command == _PIN_STATE and data[1:2] != bytes([_OUTPUT]):
                self._restarted = True
        if self._restarted:
            raise DeviceError(_RESTARTED)
        if _is_firmware(reply) == (self._query == ASK_FIRMWARE):
            self.acknowledge()

    def overhear(self, reply: FirmataReply) -> None:
        if self._running:
            self._note(reply)

    def tend(self) -> None:
        super().tend()
        if self._restarted:  # its analogue pins are inputs again, until the next `connect`
            raise DeviceError(_RESTARTED)
        if self._unasked and self.clock.now() - self._sent_at >= _QUIET:
            self.port.write(self._query)
            self._expect_answer()

    def prepare(self) -> None:
        pins = self.settings["pins"]
        self._running = self._restarted = False
        self._unasked = 0
        firmware = self._wait_for_start_up()
        self.identity = f"{firmware.name} {firmware.major}.{firmware.minor}"
        # The firmware checks no pin number, and a pin that it lacks can hang it.
        capabilities = self._ask_sysex(ASK_CAPABILITIES, _CAPABILITIES)
        if capabilities and (absent := sorted(set(pins) - output_pins(capabilities))):
            raise DeviceError(
                f"the board has no digital output on pin {', '.join(map(str, absent))}: "
                "correct the option pins"
            )
        self.port.write(b"".join(encode_output_mode(pin) for pin in pins))
        query = encode_pin_query(pins[0])
        self._query = query if self._ask_sysex(query, _PIN_STATE) else ASK_FIRMWARE
        self.make_safe()
        self._running = True

    def make_safe(self) -> None:
        self._clear()
        self.ask(ASK_FIRMWARE, _is_firmware)

    def _make_safe_at_once(self) -> None:
        """Opening the port may restart the board, which then lets go of its pins and answers nothing."""
        self._clear()

    def _clear(self) -> None:
        self.port.write(_END_SYSEX + encode_pins(self.settings["pins"], 0))

    def _expect_answer(self) -> None:
        self.expect_for_send(sends=self._unasked)
        self._unasked = 0

    def _ask_sysex(self, query: bytes, command: int) -> bytes:
        """Empty if the sketch does not know the query."""
        reply = self.ask_optional(query, lambda reply: isinstance(reply, Sysex) and reply.command == command)
        return reply.data if isinstance(reply, Sysex) else b""

    def _wait_for_start_up(self) -> Version:
        """Some boards restart when their port opens and announce themselves; the others must be asked."""
        self._clear()
        try:
            # The zero is ignored. A box on the wrong port would hold our last byte for as long as we wait.
            firmware = self.ask(ASK_FIRMWARE + b"\x00", _is_firmware, _START_UP)
        except NoAnswer as error:
            raise NoAnswer(
                f"{error}, and that it runs StandardFirmata, or ConfigurableFirmata with baud = 115200"
            ) from error
        assert isinstance(firmware, Version)
        return firmware
