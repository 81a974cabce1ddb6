"""Pulse Pal 2 and 3, firmware 21 and 22: single parameters and monophasic trains, with no custom trains."""

import math
import struct

from ..emulator import Emulator

_TICK = 50e-6
_VOLTAGE, _LENGTH, _GAP, _TRAIN, _DELAY, _LINK, _RESTING, _LOOP = 2, 4, 7, 10, 11, 12, 17, 18
_TRIGGER_MODE = 128
# The factory's settings: trains of 1 s at +5 V, linked to input 1.
_FACTORY = {_VOLTAGE: 0xC000, _LENGTH: 2, _GAP: 20, _TRAIN: 20_000, _DELAY: 0, _LINK: 1, _RESTING: 0x8000}
_VALUE_BYTES = {2: 2, 3: 2, 17: 2} | dict.fromkeys(range(4, 12), 4)
_DONE, _REJECTED = b"\x01", b"\x00"


def _volts(code: int) -> float:
    return (code >> 4) * 20 / 4096 - 10


class PulsePalEmulator(Emulator):
    """`mark` is W for Wave Pal firmware and S for Synth Pal.

    `interim` is a build that calls itself 21, has op 91 already, and takes the state of op 82 first.
    """

    faults = ("silent", "reject")

    def __init__(
        self, firmware: int = 21, *, model: int = 2, mark: bytes = b"K", interim: bool = False
    ) -> None:
        super().__init__(lines=4)
        self.parameters = {channel: dict(_FACTORY) for channel in self.levels}
        self.trigger_modes = {1: 0, 2: 0}
        self.looping: set[int] = set()
        self.stray_writes = 0  # outside its arrays, with an effect that nobody knows
        self.halted = False
        self._firmware, self._model, self._mark, self._interim = firmware, model, mark, interim
        self._is_22 = firmware >= 22
        self._command = b""
        self._last_byte = -math.inf
        self._playing_until = dict.fromkeys(self.levels, -math.inf)
        self._next_in_loop: dict[int, float] = {}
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
        if self._command and now - self._last_byte > (0.1 if self._is_22 else 0.5):
            self.halted = True
        for channel in sorted(self._remembered):
            if self._playing_until[channel] <= now:
                self._remembered.remove(channel)
                self._play(channel, self._playing_until[channel] + _TICK)
        for channel in self._next_in_loop:
            values = self.parameters[channel]
            while (start := self._next_in_loop[channel]) <= now:
                self._pulse(channel, start, values[_LENGTH])
                self._next_in_loop[channel] += max(values[_LENGTH] + values[_GAP], 1) * _TICK
        super().advance(now)

    def _obey(self, command: bytes, now: float) -> bytes | None:
        """The reply, or None while the command is incomplete."""
        match list(command):
            case [0x48]:
                return self._mark + self._firmware.to_bytes(4, "little")
            case [0x4A, parameter, channel, *value] if len(value) == _VALUE_BYTES.get(parameter, 1):
                return self._set(parameter, channel, int.from_bytes(value, "little"))
            case [0x4D, mask]:
                self._fire(mask, now)
            case [0x4F, channel, low, high]:
                if channel in self.levels:
                    self.set_level(channel, _volts(high << 8 | low), now)
                return _DONE
            case [0x50 | 0x51]:
                self._stop(now)
            case [0x52, state, index] if self._interim:
                return self._set_loop(index + 1, state, now)
            case [0x52, channel, state]:
                return self._set_loop(channel, state, now)
            case [0x5B, *rest] if self._is_22 or self._interim:
                return self._set_all(rest, now)
            case [0x5E] if self._is_22:
                return struct.pack("<BIBI", self._model, 50, 2, 5000)
            case [0x65] if self._is_22:
                playing = sum(1 << channel - 1 for channel, end in self._playing_until.items() if now < end)
                return bytes([playing]) + bytes(28)  # its counters are not kept
            case [] | [0x4A | 0x4D | 0x4F | 0x52, *_]:
                return None
        return b""

    def _out_of_range(self) -> bytes:
        if self._is_22:
            return _REJECTED
        self.stray_writes += 1
        return _DONE

    def _set(self, parameter: int, channel: int, value: int) -> bytes:
        if channel not in (self.trigger_modes if parameter == _TRIGGER_MODE else self.levels):
            return self._out_of_range()
        if self._is_22 and "reject" in self.failures and parameter == _VOLTAGE and value != 0x8000:
            return _REJECTED
        if parameter == _TRIGGER_MODE:
            self.trigger_modes[channel] = value
        else:
            self.parameters[channel][parameter] = value
        return _DONE

    def _set_all(self, arguments: list[int], now: float) -> bytes | None:
        """Op 91, of which only loop mode has an effect here."""
        if not arguments or len(arguments) < (3 if arguments[0] == _TRIGGER_MODE else 5):
            return None
        if arguments[0] == _LOOP:
            for channel, state in enumerate(arguments[1:], 1):
                self._set_loop(channel, state, now)
        return _DONE

    def _set_loop(self, channel: int, state: int, now: float) -> bytes:
        if channel not in self.levels:
            return self._out_of_range()
        if state:
            self.looping.add(channel)
            self._fire(1 << channel - 1, now)
        else:
            self.looping.discard(channel)
            if self._next_in_loop.pop(channel, None) is not None:
                self._playing_until[channel] = now
        return _DONE

    def _fire(self, mask: int, now: float) -> None:
        for channel in self.levels:
            if mask >> (channel - 1) & 1:
                if now >= self._playing_until[channel]:
                    self._play(channel, now)
                elif not self._is_22:
                    self._remembered.add(channel)

    def _play(self, channel: int, now: float) -> None:
        values = self.parameters[channel]
        start, train = now + values[_DELAY] * _TICK, values[_TRAIN]
        if channel in self.looping:
            self._next_in_loop[channel], self._playing_until[channel] = start, math.inf
            return
        for tick in range(0, train, max(values[_LENGTH] + values[_GAP], 1)):
            self._pulse(channel, start + tick * _TICK, min(values[_LENGTH], train - tick))
        self._playing_until[channel] = start + train * _TICK

    def _pulse(self, channel: int, start: float, ticks: int) -> None:
        values = self.parameters[channel]
        self.set_level(channel, _volts(values[_VOLTAGE]), start)
        self.set_level(channel, _volts(values[_RESTING]), start + ticks * _TICK)

    def _stop(self, now: float) -> None:
        self.cancel()
        self._next_in_loop.clear()
        for channel, values in self.parameters.items():
            self.set_level(channel, _volts(values[_RESTING]), now)
            self._playing_until[channel] = now
        # Even an abort does not forget a remembered command: it starts it.
        while self._remembered:
            self._play(self._remembered.pop(), now)
