"""An Arduino that runs StandardFirmata: digital pins, which hold."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..errors import DeviceError, NoAnswer
from ..options import Option, is_whole
from ..port import Link
from ..pulses import Capabilities, Pulse, Write, lines_of
from ..scripting import edges
from .firmata_emulator import FirmataEmulator

ASK_VERSION = b"\xf9"
ASK_FIRMWARE = b"\xf0\x79\xf7"
_END_SYSEX = b"\xf7"
_START_UP = 6.0  # the blink alone takes 2.1 s, and the bootloader comes before it


class Version(NamedTuple):
    """Of the protocol or, with a name, of the firmware."""

    major: int
    minor: int
    name: str | None = None


def encode_output_mode(pin: int) -> bytes:
    return bytes([0xF4, pin, 1])


def encode_pins(pins: Sequence[int], mask: int) -> bytes:
    """Set every port of eight pins that holds one of `pins`. Bit 0 of `mask` is the first of them."""
    high = sum(1 << pins[line - 1] for line in lines_of(mask))
    values = {port: high >> 8 * port & 0xFF for port in sorted({pin // 8 for pin in pins})}
    return b"".join(bytes([0x90 + port, value & 0x7F, value >> 7]) for port, value in values.items())


def _are_pins(pins: object) -> bool:
    if not isinstance(pins, list | tuple) or not pins:
        return False
    return all(is_whole(pin) and 2 <= pin < 128 and pin != 13 for pin in pins) and len(set(pins)) == len(pins)


class Firmata(AnsweringDriver[Version]):
    link = Link(baud=57_600)
    if_host_dies = "A pin that is high stays high until another process clears it or restarts the board."
    options: ClassVar = {
        "pins": Option(
            "the board's pin for each line, such as [2, 3, 4], with no repeats and without 0 and 1, "
            "which carry the link, or 13, which blinks at start-up",
            _are_pins,
        )
    }

    def configure(self) -> None:
        # Each port takes three bytes, or half a millisecond, and an edge must be through before the next.
        ports = len(encode_pins(self.settings["pins"], 0)) // 3
        self.capabilities = Capabilities(lines=len(self.settings["pins"]), shortest_pulse=ports / 1000)

    def emulator(self) -> FirmataEmulator:
        return FirmataEmulator(self.settings["pins"])

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return [Write(at, encode_pins(self.settings["pins"], mask)) for at, mask in edges(pulses)]

    @staticmethod
    def read_reply(buffer: bytes) -> Reading[Version]:
        # Only command bytes have their top bit set, so the data of a message end at the next of them.
        end = next((index for index, byte in enumerate(buffer) if index and byte > 0x7F), len(buffer))
        match list(buffer[: end + 1]):
            case [0xF9, major, minor, *_] if end >= 3:
                return Version(major, minor), 3
            case [0xF0, 0x79, major, minor, *name, 0xF7]:
                return Version(major, minor, bytes(name[::2]).decode()), end + 1
            case [0xF9 | 0xF0, *_] if end == len(buffer):
                return INCOMPLETE
        return NOISE

    def handle(self, reply: Version) -> None:
        if reply.name is None:
            raise DeviceError("the board has restarted: check its power supply and its USB cable")

    def prepare(self) -> None:
        firmware = self._wait_for_start_up()
        self.identity = f"{firmware.name} {firmware.major}.{firmware.minor}"
        self.port.write(b"".join(encode_output_mode(pin) for pin in self.settings["pins"]))
        self.make_safe()

    def make_safe(self) -> None:
        self._clear()
        self.ask(ASK_VERSION, lambda reply: reply.name is None)

    def _make_safe_at_once(self) -> None:
        """Opening the port may restart the board, which then lets go of its pins and answers nothing."""
        self._clear()

    def _clear(self) -> None:
        self.port.write(_END_SYSEX + encode_pins(self.settings["pins"], 0))

    def _wait_for_start_up(self) -> Version:
        """Some boards restart when their port opens and announce themselves; the others must be asked."""
        self._clear()
        try:
            return self.ask(ASK_FIRMWARE, lambda reply: reply.name is not None, _START_UP)
        except NoAnswer as error:
            raise NoAnswer(f"{error}, and that it runs StandardFirmata") from error
