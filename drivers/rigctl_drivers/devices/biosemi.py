"""BioSemi USB trigger interface: one byte raises eight lines, which clear themselves after 8 ms."""

from collections.abc import Sequence

from ..driver import Driver
from ..port import Link
from ..pulses import Capabilities, Pulse, Write, mask_of
from ..scripting import one_at_a_time
from .biosemi_emulator import BioSemiEmulator

EIGHT_MS = Capabilities(
    lines=8, shortest_pulse=0.008, longest_pulse=0.008, fixed_pulse=0.008, self_clearing=True
)


def encode_codes(pulses: Sequence[Pulse]) -> list[Write]:
    """A byte per code, for a box that clears itself. The gap keeps a late byte from crowding the next."""
    return [Write(pulse.at, bytes([mask_of(pulse.lines)])) for pulse in one_at_a_time(pulses, gap=0.001)]


class BioSemi(Driver):
    link = Link(baud=115_200)
    capabilities = EIGHT_MS
    if_host_dies = "The lines clear themselves within 8 ms."

    def emulator(self) -> BioSemiEmulator:
        return BioSemiEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return encode_codes(pulses)

    def make_safe(self) -> None:
        """The lines clear themselves, and a zero byte could cost the next code."""
        self.tend()

    def _make_safe_at_once(self) -> None:
        """The port may be that of a box that holds its lines, with our last code on its valves."""
        self.port.write(b"\x00")
        self.clock.sleep(0.009)  # so that the zero cannot cost the next user's first code

    def _leave(self) -> None:
        self._make_safe_at_once()
