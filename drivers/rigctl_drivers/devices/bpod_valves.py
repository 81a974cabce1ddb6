"""Sanworks Bpod valve driver module, over USB: eight valves, which stay as they are set."""

from collections.abc import Sequence

from ..answering import Reading
from ..driver import PATIENCE
from ..port import Link
from ..pulses import Capabilities, Pulse, Write, edges
from .bpod_valves_emulator import BpodValvesEmulator
from .sanworks import SanworksDriver, SanworksReply, read_sanworks_reply

IDENTIFY = b"\xff"


def _encode_mask(mask: int) -> bytes:
    """Always both bytes in one write: alone, a mask of 1 to 8 toggles a valve."""
    return bytes([0x42, mask])


class BpodValves(SanworksDriver):
    link = Link(baud=115_200)
    capabilities = Capabilities(lines=8)
    if_host_dies = "A valve that is open stays open until another process closes it."

    def emulator(self) -> BpodValvesEmulator:
        return BpodValvesEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return [Write(at, _encode_mask(mask)) for at, mask in edges(pulses)]

    @staticmethod
    def read_reply(buffer: bytes) -> Reading[SanworksReply]:
        return read_sanworks_reply(buffer, version_mark=0xFE)

    def send(self, data: bytes) -> None:
        self.port.write(data)
        self.expect_for_send()

    def prepare(self) -> None:
        self._close_all(patience=1.5)  # a module that was just plugged in takes 0.8 s to start

    def make_safe(self) -> None:
        self._close_all()

    def _close_all(self, patience: float = PATIENCE) -> None:
        # The firmware waits for ever for a missing mask. The zero is that mask, or else is ignored.
        # The version's arrival proves that the commands before it are done.
        reply = self.ask(b"\x00" + _encode_mask(0) + IDENTIFY, lambda reply: reply.firmware > 0, patience)
        self.identity = f"Bpod valve module, firmware {reply.firmware}"
