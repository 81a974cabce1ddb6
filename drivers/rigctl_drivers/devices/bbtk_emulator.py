"""Takes characters strictly in pairs, and ignores a pair that means nothing."""

import math
import re

from ..emulator import Emulator

_RESETTING = 0.025  # as long as the vendor's example waits; that it is deaf meanwhile is a guess


class BBTKEmulator(Emulator):
    def __init__(self, *, link_check: bool = True) -> None:
        super().__init__(lines=8)
        self.lost = 0  # characters that came during a reset
        self._link_check = link_check
        self._pair = ""
        self._deaf_until = -math.inf

    def take(self, byte: int, now: float) -> bytes:
        if now < self._deaf_until:
            self.lost += 1
            return b""
        self._pair += chr(byte)
        if len(self._pair) < 2:
            return b""
        pair, self._pair = self._pair, ""
        if pair == "RR":
            self.set_mask(0, now)
            self._deaf_until = now + _RESETTING
        elif re.fullmatch("[0-9A-F]{2}", pair):
            self.set_mask(int(pair, 16), now)
        return b"XX" if pair == "##" and self._link_check else b""
