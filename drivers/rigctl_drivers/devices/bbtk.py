"""Black Box ToolKit USB TTL module: two characters set eight lines, which hold."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..driver import PATIENCE, Option, is_flag
from ..errors import NoAnswer
from ..port import Link
from ..pulses import Capabilities, Pulse, Write, edges
from .bbtk_emulator import BBTKEmulator

RESET = b"RR"
_RESETTING = 0.026  # the vendor's example waits 25 ms
# Nothing marks the start of a pair, so a lone character shifts all that follow.
# In step, this clears the lines and is answered twice.
# Out of step, it sets nothing and is answered once at most.
_CHECK = b"##00##"
_PROMPTLY = 0.050
_IN_STEP = b"XX"


def _encode_mask(mask: int) -> bytes:
    return b"%02X" % mask


class BBTK(AnsweringDriver[bytes]):
    link = Link(baud=115_200)
    capabilities = Capabilities(lines=8)
    if_host_dies = "A line that is high stays high until another process clears it."
    options: ClassVar = {
        "link_check": Option("true, or false for a module that does not answer ##", is_flag, default=True)
    }

    def emulator(self) -> BBTKEmulator:
        return BBTKEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return [Write(at, _encode_mask(mask)) for at, mask in edges(pulses)]

    @staticmethod
    def read_reply(buffer: bytes) -> Reading[bytes]:
        if buffer.startswith(_IN_STEP):
            return _IN_STEP, 2
        return INCOMPLETE if _IN_STEP.startswith(buffer) else NOISE

    @property
    def unanswered(self) -> int:
        return self._unsent()  # it does not answer a mask

    def prepare(self) -> None:
        self._reset()
        self.clock.sleep(0.1)  # how long a reset takes is unconfirmed
        self.make_safe()

    def make_safe(self) -> None:
        if not self.settings["link_check"]:
            self._reset()
            self._reset()  # out of step, the first only leaves an R for this one to complete
            return
        if self._is_in_step(_PROMPTLY):
            return
        for _ in range(2):
            self.port.write(b"R")  # shifts the pairs, and is no digit
            # Twice, since the first answer may be a late one from before the shift.
            if self._is_in_step() and self._is_in_step():
                return
        self.port.write(b"\x00")  # so that the zero which follows any silence completes a pair
        raise NoAnswer(
            "it did not answer ##: check its cable, power and port. "
            "If they are right, it may not know that query: set link_check = false"
        )

    def _reset(self) -> None:
        self.port.write(RESET)
        self.clock.sleep(_RESETTING)

    def _is_in_step(self, patience: float = PATIENCE) -> bool:
        answers = itertools.count(1)
        try:
            return bool(self.ask(_CHECK, lambda _: next(answers) == 2, patience))
        except NoAnswer:
            return False
