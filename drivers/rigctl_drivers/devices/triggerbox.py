"""Brain Products TriggerBox and TriggerBox Plus: one byte sets eight lines, which hold."""

from collections.abc import Sequence

from ..driver import Driver
from ..port import Link
from ..pulses import Capabilities, Pulse, Write
from ..scripting import edges
from .triggerbox_emulator import TriggerBoxEmulator


class TriggerBox(Driver):
    link = Link(baud=2_000_000)  # the Plus needs this rate; revision 02 has a virtual port
    capabilities = Capabilities(lines=8)
    if_host_dies = "A line that is high stays high until another process clears it."

    def emulator(self) -> TriggerBoxEmulator:
        return TriggerBoxEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return [Write(at, bytes([mask])) for at, mask in edges(pulses)]

    def make_safe(self) -> None:
        # Not FF, as the widely copied example ends: that raises every line.
        self.port.write(b"\x00")
