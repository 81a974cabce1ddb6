"""An XID 2 device. Only `mz` cuts a timed pulse short: whether `mh` does is unconfirmed."""

import math
import struct

from ..emulator import HIGH, Emulator

_LENGTHS = {b"_": 3, b"c1": 3, b"e5": 2, b"mp": 6, b"mh": 4, b"mz": 2}
_HELD = 0.1
_COMMAND_TIMEOUT = 0.1
_FLASH_WRITE = 0.05


class CedrusEmulator(Emulator):
    """A c-pod or an RB pad, unless `product` is 0 for a Lumina or S for a StimTracker.

    `levels` show a line as 5 V while it is active, which with `active_low` wiring is while it is low.
    """

    def __init__(
        self,
        lines: int = 8,
        *,
        pad: bool = False,
        firmware: int = 2,
        drift: float = 0.0,
        product: bytes = b"",
        negative_logic: bool = False,
        active_low: bool = False,
    ) -> None:
        super().__init__(lines)
        self.mode = b"0"
        self.flash_writes = 0
        self._product = product or (b"2" if pad else b"4")
        self._logic = b"n" if negative_logic else b"p"
        self._inversion = 0xFFFF if negative_logic != active_low else 0
        self._last_byte = self._deaf_until = -math.inf
        self._pad = pad
        self._firmware = firmware
        self._rate = 1000 * (1 + drift)
        self._command = b""
        self._pulse_ms = 0
        self._pulse_until = -math.inf
        self._timer_zero = 0.0
        self.levels = dict.fromkeys(self.levels, HIGH if self._inversion else 0.0)

    def set_mask(self, mask: int, at: float) -> None:
        super().set_mask(mask ^ self._inversion, at)

    def press(self, key: int, now: float, port: int = 0) -> None:
        """Press a key, and let go 100 ms later. A Lumina's second pad is port 1."""
        if not (self._pad and 1 <= key <= 8):
            raise ValueError(f"this device has no key {key}")
        if self.mode == b"0":
            for at, down in ((now, 0x10), (now + _HELD, 0)):
                self.say(struct.pack("<cBI", b"k", key % 8 << 5 | down | port, self._timer(at)), at)

    def take(self, byte: int, now: float) -> bytes:
        if now < self._deaf_until:
            return b""
        if now - self._last_byte > _COMMAND_TIMEOUT:
            self._command = b""
        self._last_byte = now
        command = self._command + bytes([byte])
        length = _LENGTHS.get(command[:1]) or _LENGTHS.get(command[:2])
        unfinished = len(command) < length if length else command in (b"c", b"e", b"m")
        self._command = command if unfinished else b""
        if unfinished or not length:
            return b""
        if command.startswith(b"_"):
            return self._answer(command, now)
        self._obey(command[:2], command[2:], now)
        return b""

    def _obey(self, name: bytes, argument: bytes, now: float) -> None:
        value = int.from_bytes(argument, "little")
        match name:
            case b"c1":
                self.mode = argument
            case b"e5":
                self._timer_zero = now
            case b"mp":
                self._pulse_ms = value
                self.flash_writes += 1
                self._deaf_until = now + _FLASH_WRITE
            case b"mz":
                self._pulse_until = now
                self.cancel()
                self.set_mask(0, now)
            case b"mh" if now >= self._pulse_until:
                self.set_mask(value, now)
                if value and self._pulse_ms:
                    self._pulse_until = now + self._pulse_ms / 1000
                    self.set_mask(0, self._pulse_until)

    def _answer(self, query: bytes, now: float) -> bytes:
        return {
            b"_c1": b"_xid" + self.mode,
            b"_d2": self._product,
            b"_al": query + self._logic if self._product == b"4" else b"",
            b"_mp": query + struct.pack("<I", self._pulse_ms),
            b"_d4": b"%d" % self._firmware,
            b"_ml": query + bytes([len(self.levels)]),
            b"_e5": query + struct.pack("<I", self._timer(now)),
        }.get(query, b"")

    def _timer(self, now: float) -> int:
        return int((now - self._timer_zero) * self._rate + 1e-6) % 2**32
