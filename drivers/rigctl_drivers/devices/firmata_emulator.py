"""StandardFirmata's digital outputs. Lines are the given pins, in order."""

import math
from collections.abc import Sequence

from ..emulator import HIGH, Emulator

_BLINK = 2.1
_BUFFER = 63
_PARSING = 25e-6  # for a byte that is already in the buffer
_UNO_PINS, _UNO_ANALOGUE = 20, range(14, 20)
_VERSION = b"\xf9\x02\x05"
_FIRMWARE = b"\xf0\x79\x02\x05" + "StandardFirmata.ino".encode("utf-16-le") + b"\xf7"


class FirmataEmulator(Emulator):
    """An Uno, with as many further pins as `pins` needs unless `board_pins` says how many it has.

    With a `baud`, each byte takes its time on the wire.
    """

    faults = ("silent", "restart")

    def __init__(self, pins: Sequence[int], *, board_pins: int | None = None, baud: float = math.inf) -> None:
        super().__init__(lines=len(pins))
        self.stray_writes = 0  # outside its arrays, which hangs some boards
        self._lines = {pin: line for line, pin in enumerate(pins, 1)}
        self._board_pins = board_pins or max(_UNO_PINS, max(pins) + 1)
        self._byte_time = 10 / baud
        self._outputs: set[int] = set()
        self._high: set[int] = set()
        self._message: list[int] = []
        self._buffer = b""
        self._blinks_until = self._arrival = -math.inf

    def advance(self, now: float) -> None:
        if "restart" in self.failures:
            self.failures.remove("restart")
            self._reset(now)
            self._blinks_until = now + _BLINK
            self.say(_VERSION + _FIRMWARE, self._blinks_until)
        if self._buffer and now >= self._blinks_until:
            # Its UART is open during the blink, so what came meanwhile is obeyed now, in a burst.
            buffered, self._buffer = self._buffer, b""
            for index, byte in enumerate(buffered):
                self._arrival = self._blinks_until + index * _PARSING
                self.say(self._parse(byte, self._arrival), self._arrival)
        super().advance(now)

    def take(self, byte: int, now: float) -> bytes:
        if now < self._blinks_until:
            self._buffer = (self._buffer + bytes([byte]))[:_BUFFER]
        else:
            self._arrival = max(now, self._arrival) + self._byte_time
            self.say(self._parse(byte, self._arrival), self._arrival)
        return b""

    def _parse(self, byte: int, now: float) -> bytes:
        in_sysex = self._message[:1] == [0xF0]
        self._message = [*self._message, byte] if in_sysex or byte < 0x80 else [byte]
        reply = b""
        match self._message:
            case [0xF9]:
                reply = _VERSION
            case [0xF0, *content, 0xF7]:
                reply = self._answer(content)
            case [0xFF]:
                self._reset(now)
            case [0xF4, pin, _] if pin >= self._board_pins:
                self.stray_writes += 1
            case [0xF4, pin, mode]:
                self._write(pin, 0, now)
                self._outputs = self._outputs | {pin} if mode == 1 else self._outputs - {pin}
            case [0xF5, pin, value]:
                self._write(pin, value, now)
            case [command, low, high] if command >> 4 == 9:
                for bit in range(8):
                    self._write((command & 0x0F) * 8 + bit, (high << 7 | low) >> bit & 1, now)
            case _:
                return b""
        self._message = []
        return reply

    def _answer(self, query: list[int]) -> bytes:
        match query:
            case [0x79]:
                return _FIRMWARE
            case [0x6B]:
                # Pairs of mode and resolution for each pin. Pins 0 and 1 carry the link, and have none.
                modes = ([0, 1, 11, 1, 1, 1] if pin > 1 else [] for pin in range(self._board_pins))
                return b"\xf0\x6c" + b"".join(bytes([*pairs, 0x7F]) for pairs in modes) + b"\xf7"
            case [0x6D, pin]:
                return bytes([0xF0, 0x6E, pin, pin in self._outputs, pin in self._high, 0xF7])
        return b""

    def _write(self, pin: int, value: int, now: float) -> None:
        if pin in self._outputs:
            self._high = self._high | {pin} if value else self._high - {pin}
            if pin in self._lines:
                self.set_level(self._lines[pin], HIGH if value else 0.0, now)

    def _reset(self, now: float) -> None:
        self._outputs = set(range(2, self._board_pins)) - set(_UNO_ANALOGUE)
        self._high = set()
        self._message = []
        self.set_mask(0, now)
