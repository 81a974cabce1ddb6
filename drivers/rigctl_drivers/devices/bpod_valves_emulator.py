"""Firmware 2 of the valve module, with its toggles and its endless wait for an argument."""

from ..emulator import HIGH, Emulator


def _valve(byte: int) -> int:
    """A valve is named by its number or by its digit."""
    return byte - ord("0") if byte >= ord("1") else byte


class BpodValvesEmulator(Emulator):
    def __init__(self) -> None:
        super().__init__(lines=8)
        self._opcode = ""

    def take(self, byte: int, now: float) -> bytes:
        opcode, self._opcode = self._opcode, ""
        valve = _valve(byte)
        if opcode == "B":
            self.set_mask(byte, now)
            return b"\x01"
        if opcode:
            if valve in self.levels:
                self.set_level(valve, HIGH if opcode == "O" else 0.0, now)
        elif byte == 0xFF:
            return b"\xfe\x02\x00\x00\x00"
        elif chr(byte) in "BOC":
            self._opcode = chr(byte)
        elif valve in self.levels:
            self.set_level(valve, HIGH - self.levels[valve], now)
        return b""
