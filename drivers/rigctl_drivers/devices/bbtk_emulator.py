"""Takes characters strictly in pairs, and ignores a pair that means nothing."""

import re

from ..emulator import Emulator


class BBTKEmulator(Emulator):
    def __init__(self) -> None:
        super().__init__(lines=8)
        self._pair = ""

    def take(self, byte: int, now: float) -> bytes:
        self._pair += chr(byte)
        if len(self._pair) < 2:
            return b""
        pair, self._pair = self._pair, ""
        if pair == "RR":
            self.set_mask(0, now)
        elif re.fullmatch("[0-9A-F]{2}", pair):
            self.set_mask(int(pair, 16), now)
        return b"XX" if pair == "##" else b""
