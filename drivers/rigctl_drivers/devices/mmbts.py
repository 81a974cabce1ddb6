"""NeuroSpec MMBT-S: one byte sets eight lines, which clear after 8 ms or hold, as its switch says."""

from collections.abc import Sequence
from typing import ClassVar

from ..driver import Driver
from ..options import Option
from ..port import Link
from ..pulses import Capabilities, Pulse, Write
from ..scripting import edges
from .biosemi import EIGHT_MS, encode_codes
from .mmbts_emulator import MMBTSEmulator


class MMBTS(Driver):
    link = Link(baud=9600, rts=False)  # never 1200, which starts the bootloader
    if_host_dies = "In pulse mode the lines clear themselves; in simple mode a line that is high stays high."
    options: ClassVar = {
        "mode": Option(
            '"pulse" if the switch on the box is at P, or "simple" if it is at S; the box cannot be asked',
            lambda mode: mode in ("pulse", "simple"),
        )
    }

    def configure(self) -> None:
        self.capabilities = EIGHT_MS if self.settings["mode"] == "pulse" else Capabilities(lines=8)

    def emulator(self) -> MMBTSEmulator:
        return MMBTSEmulator(pulse_mode=self.capabilities.self_clearing)

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        if self.capabilities.self_clearing:
            return encode_codes(pulses)
        return [Write(at, bytes([mask])) for at, mask in edges(pulses)]

    def prepare(self) -> None:
        self.make_safe()
        self.clock.sleep(0.020)  # in pulse mode the zero takes a slot, and the first code would queue

    def make_safe(self) -> None:
        # In pulse mode too: the switch may not be where the rig file says.
        self.port.write(b"\x00")
