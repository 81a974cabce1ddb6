"""The replies of Sanworks devices: 01 for a command that was done, or a mark and the firmware's version."""

from typing import NamedTuple

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading


class SanworksReply(NamedTuple):
    firmware: int  # 0 in any reply but the handshake's
    data: bytes = b""


ACKNOWLEDGED = SanworksReply(0)


def read_sanworks_reply(buffer: bytes, version_mark: int) -> Reading[SanworksReply]:
    if buffer[0] == 1:
        return ACKNOWLEDGED, 1
    # There is no checksum, but a version is small, and noise seldom has three zeros in a row.
    if buffer[0] != version_mark or buffer[1:2] == b"\x00" or any(buffer[2:5]):
        return NOISE
    return INCOMPLETE if len(buffer) < 5 else (SanworksReply(buffer[1]), 5)


class SanworksDriver(AnsweringDriver[SanworksReply]):
    def handle(self, reply: SanworksReply) -> None:
        if reply == ACKNOWLEDGED:
            self.acknowledge()
