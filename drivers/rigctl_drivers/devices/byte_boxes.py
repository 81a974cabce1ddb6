"""Trigger boxes that put each byte on eight lines, and never answer."""

from collections.abc import Sequence
from typing import ClassVar

from ..driver import Driver, Option
from ..port import Link
from ..pulses import Capabilities, Pulse, Write, edges, mask_of, one_at_a_time
from .byte_boxes_emulator import BioSemiEmulator, MMBTSEmulator, TriggerBoxEmulator


class TriggerBox(Driver):
    """Brain Products TriggerBox and TriggerBox Plus: one byte sets eight lines, which hold."""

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


EIGHT_MS = Capabilities(
    lines=8, shortest_pulse=0.008, longest_pulse=0.008, fixed_pulse=0.008, self_clearing=True
)


def encode_codes(pulses: Sequence[Pulse]) -> list[Write]:
    """A byte per code, for a box that clears itself. The gap keeps a late byte from crowding the next."""
    return [Write(pulse.at, bytes([mask_of(pulse.lines)])) for pulse in one_at_a_time(pulses, gap=0.001)]


class BioSemi(Driver):
    """BioSemi USB trigger interface: one byte raises eight lines, which clear themselves after 8 ms."""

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


class MMBTS(Driver):
    """NeuroSpec MMBT-S: one byte sets eight lines, which clear after 8 ms or hold, as its switch says."""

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

    def emulator(self) -> MMBTSEmulator | TriggerBoxEmulator:
        return MMBTSEmulator() if self.capabilities.self_clearing else TriggerBoxEmulator()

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
