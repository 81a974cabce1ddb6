"""Black Box ToolKit USB TTL module: two characters set eight lines, which hold."""

from collections.abc import Sequence
from typing import ClassVar

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..errors import NoAnswer
from ..options import Option, is_flag
from ..port import Link
from ..pulses import Capabilities, Pulse, Write
from ..scripting import edges
from .bbtk_emulator import BBTKEmulator

RESET = b"RR"
# Nothing marks the start of a pair, so a lone character shifts all that follow. Four Rs reset either way.
_CLEAR = RESET * 2
_CHECK = _CLEAR + b"##" + _CLEAR
_IN_STEP = b"XX"


def encode_mask(mask: int) -> bytes:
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
        return [Write(at, encode_mask(mask)) for at, mask in edges(pulses)]

    @staticmethod
    def read_reply(buffer: bytes) -> Reading[bytes]:
        if buffer.startswith(_IN_STEP):
            return _IN_STEP, 2
        return INCOMPLETE if _IN_STEP.startswith(buffer) else NOISE

    @property
    def unanswered(self) -> int:
        return self._unsent()  # it does not answer a mask

    def prepare(self) -> None:
        self.make_safe()
        self.clock.sleep(0.1)  # how long a reset takes is unconfirmed

    def make_safe(self) -> None:
        if not self.settings["link_check"]:
            self.port.write(_CLEAR)
            return
        try:
            self.ask(_CHECK, bool)
        except NoAnswer:
            self.ask(b"R" + _CHECK, bool)
            self.ask(_CHECK, bool)  # in case the first answer was only late, and the R has put us out of step
