"""BioSemi USB trigger interface: one byte raises eight lines, which clear themselves after 8 ms."""

from collections.abc import Sequence

from ..driver import Driver
from ..port import Link
from ..pulses import Capabilities, Pulse, Write, onsets
from .biosemi_emulator import BioSemiEmulator


class BioSemi(Driver):
    link = Link(baud=115_200)
    capabilities = Capabilities(lines=8, shortest_pulse=0.008, fixed_pulse=0.008)

    def emulator(self) -> BioSemiEmulator:
        return BioSemiEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return [Write(at, bytes([mask])) for at, mask in onsets(pulses)]

    def make_safe(self) -> None:
        """The lines clear themselves, and a zero byte could delay the next code."""
