"""Eight lines that hold the last byte."""

from ..emulator import Emulator


class TriggerBoxEmulator(Emulator):
    def __init__(self) -> None:
        super().__init__(lines=8)

    def take(self, byte: int, now: float) -> bytes:
        self.set_mask(byte, now)
        return b""
