"""Firmware 21 of Pulse Pal 2: single parameters and monophasic trains, with no bursts or custom trains."""

import math

from ..emulator import Emulator

_TICK = 50e-6
_STALL = 0.5
_VOLTAGE, _LENGTH, _GAP, _TRAIN, _DELAY, _RESTING = 2, 4, 7, 10, 11, 17
# The factory's settings: trains of 1 s at +5 V, linked to input 1.
_FACTORY = {_VOLTAGE: 0xC000, _LENGTH: 2, _GAP: 20, _TRAIN: 20_000, _DELAY: 0, 12: 1, _RESTING: 0x8000}
_VALUE_BYTES = {2: 2, 3: 2, 17: 2} | dict.fromkeys(range(4, 12), 4)


def _volts(code: int) -> float:
    return (code >> 4) * 20 / 4096 - 10


class PulsePalEmulator(Emulator):
    def __init__(self, firmware: int = 21) -> None:
        super().__init__(lines=4)
        self.parameters = {channel: dict(_FACTORY) for channel in self.levels}
        self.halted = False
        self._firmware = firmware
        self._command = b""
        self._last_byte = -math.inf
        self._playing_until = dict.fromkeys(self.levels, -math.inf)
        self._remembered: set[int] = set()

    def take(self, byte: int, now: float) -> bytes:
        if self.halted or not (self._command or byte == 0xD5):
            return b""
        self._command += bytes([byte])
        self._last_byte = now
        reply = self._obey(self._command[1:], now)
        if reply is not None:
            self._command = b""
        return reply or b""

    def advance(self, now: float) -> None:
        if self._command and now - self._last_byte > _STALL:
            self.halted = True
        for channel in sorted(self._remembered):
            if self._playing_until[channel] <= now:
                self._remembered.remove(channel)
                self._play(channel, self._playing_until[channel] + _TICK)
        super().advance(now)

    def _obey(self, command: bytes, now: float) -> bytes | None:
        """The reply, or None while the command is incomplete."""
        match list(command):
            case [0x48]:
                return b"K" + self._firmware.to_bytes(4, "little")
            case [0x4A, parameter, channel, *value] if len(value) == _VALUE_BYTES.get(parameter, 1):
                self.parameters.get(channel, {})[parameter] = int.from_bytes(value, "little")
                return b"\x01"
            case [0x4D, mask]:
                self._fire(mask, now)
            case [0x4F, channel, low, high]:
                if channel in self.levels:
                    self.set_level(channel, _volts(high << 8 | low), now)
                return b"\x01"
            case [0x50 | 0x51]:
                self._stop(now)
            case [] | [0x4A | 0x4D | 0x4F, *_]:
                return None
        return b""

    def _fire(self, mask: int, now: float) -> None:
        for channel in self.levels:
            if mask >> (channel - 1) & 1:
                if now < self._playing_until[channel]:
                    self._remembered.add(channel)
                else:
                    self._play(channel, now)

    def _play(self, channel: int, now: float) -> None:
        values = self.parameters[channel]
        start, train = now + values[_DELAY] * _TICK, values[_TRAIN]
        for tick in range(0, train, max(values[_LENGTH] + values[_GAP], 1)):
            end = min(tick + values[_LENGTH], train)
            self.set_level(channel, _volts(values[_VOLTAGE]), start + tick * _TICK)
            self.set_level(channel, _volts(values[_RESTING]), start + end * _TICK)
        self._playing_until[channel] = start + train * _TICK

    def _stop(self, now: float) -> None:
        self.cancel()
        for channel, values in self.parameters.items():
            self.set_level(channel, _volts(values[_RESTING]), now)
            self._playing_until[channel] = now
        # Even an abort does not forget a remembered command: it starts it.
        while self._remembered:
            self._play(self._remembered.pop(), now)
