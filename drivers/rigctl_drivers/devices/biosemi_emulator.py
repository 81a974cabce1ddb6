"""Eight lines that show a byte for 8 ms."""

import math

from ..emulator import Emulator

_PULSE = 0.008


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
