"""StandardFirmata's digital outputs. Lines are the given pins, in order."""

import math
from collections.abc import Sequence

from ..emulator import HIGH, Emulator

_BLINK = 2.1
_VERSION = b"\xf9\x02\x05"
_FIRMWARE = b"\xf0\x79\x02\x05" + "StandardFirmata.ino".encode("utf-16-le") + b"\xf7"


class FirmataEmulator(Emulator):
    faults = ("silent", "restart")

    def __init__(self, pins: Sequence[int]) -> None:
        super().__init__(lines=len(pins))
        self._lines = {pin: line for line, pin in enumerate(pins, 1)}
        self._outputs: set[int] = set()
        self._message: list[int] = []
        self._deaf_until = -math.inf

    def advance(self, now: float) -> None:
        if "restart" in self.failures:
            self.failures.remove("restart")
            self._reset(now)
            self._deaf_until = now + _BLINK
            self.say(_VERSION + _FIRMWARE, self._deaf_until)
        super().advance(now)

    def take(self, byte: int, now: float) -> bytes:
        if now < self._deaf_until:
            return b""
        in_sysex = self._message[:1] == [0xF0]
        self._message = [*self._message, byte] if in_sysex or byte < 0x80 else [byte]
        reply = b""
        match self._message:
            case [0xF9]:
                reply = _VERSION
            case [0xF0, *content, 0xF7]:
                reply = _FIRMWARE if content == [0x79] else b""
            case [0xFF]:
                self._reset(now)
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

    def _write(self, pin: int, value: int, now: float) -> None:
        if pin in self._outputs and pin in self._lines:
            self.set_level(self._lines[pin], HIGH if value else 0.0, now)

    def _reset(self, now: float) -> None:
        self._outputs.clear()
        self._message = []
        self.set_mask(0, now)
