"""Trigger boxes that put each byte on eight lines."""

import math

from ..emulator import Emulator

_PULSE = 0.008


class TriggerBoxEmulator(Emulator):
    """Eight lines that hold the last byte."""

    def __init__(self) -> None:
        super().__init__(lines=8)

    def take(self, byte: int, now: float) -> bytes:
        self.set_mask(byte, now)
        return b""


class BioSemiEmulator(Emulator):
    """Drops a byte that comes during a pulse. Whether the real cable drops or queues it is unconfirmed."""

    def __init__(self) -> None:
        super().__init__(lines=8)
        self._busy_until = -math.inf

    def take(self, byte: int, now: float) -> bytes:
        if now >= self._busy_until:
            self._busy_until = now + _PULSE
            self.set_mask(byte, now)
            self.set_mask(0, self._busy_until)
        return b""


class MMBTSEmulator(Emulator):
    """In pulse mode: it shows each byte for 8 ms in turn. In simple mode an MMBT-S acts as a TriggerBox."""

    def __init__(self) -> None:
        super().__init__(lines=8)
        self._free_at = -math.inf

    def take(self, byte: int, now: float) -> bytes:
        start = max(now, self._free_at)
        self._free_at = start + _PULSE
        self.set_mask(byte, start)
        self.set_mask(0, self._free_at)
        return b""
