"""The replies of Sanworks devices: 01 for a command that was done, or a mark and the firmware's version."""

from typing import NamedTuple

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..driver import PATIENCE


class Reply(NamedTuple):
    firmware: int  # 0 in any reply but the handshake's
    data: bytes = b""


DONE = Reply(0)


def read_reply(buffer: bytes, version_mark: int) -> Reading[Reply]:
    if buffer[0] == 1:
        return DONE, 1
    # There is no checksum, but a version is small, and noise seldom has three zeros in a row.
    if buffer[0] != version_mark or buffer[1:2] == b"\x00" or any(buffer[2:5]):
        return NOISE
    return INCOMPLETE if len(buffer) < 5 else (Reply(buffer[1]), 5)


class SanworksDriver(AnsweringDriver[Reply]):
    def handle(self, reply: Reply) -> None:
        if reply == DONE:
            self.acknowledge()

    def ask_version(self, commands: bytes, patience: float = PATIENCE) -> int:
        """Send commands that end by asking for the version. Its arrival proves that all of them are done."""
        return self.ask(commands, lambda reply: reply.firmware > 0, patience).firmware
