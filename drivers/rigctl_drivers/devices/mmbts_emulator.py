"""Eight lines that hold a byte, or show each byte for 8 ms in turn."""

import math

from ..emulator import Emulator

_SLOT = 0.008


class MMBTSEmulator(Emulator):
    def __init__(self, *, pulse_mode: bool) -> None:
        super().__init__(lines=8)
        self._pulse_mode = pulse_mode
        self._free_at = -math.inf

    def take(self, byte: int, now: float) -> bytes:
        if self._pulse_mode:
            start = max(now, self._free_at)
            self._free_at = start + _SLOT
            self.set_mask(byte, start)
            self.set_mask(0, self._free_at)
        else:
            self.set_mask(byte, now)
        return b""
