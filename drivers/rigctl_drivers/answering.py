"""What the drivers of devices that answer have in common: splitting replies, and missing them."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from .clock import Clock
from .driver import Driver
from .errors import DeviceError
from .port import Port
from .pulses import ms

R = TypeVar("R")

# What a reader makes of the start of a buffer: a reply, if there is one, and the number of bytes to drop.
Reading = tuple[R | None, int]
INCOMPLETE = (None, 0)
NOISE = (None, 1)

PATIENCE = 0.5  # a USB adapter alone may hold a reply for 16 ms, and a busy machine for much longer
_GLANCE = 0.001


class NoAnswer(DeviceError):
    """The port works, but the device has said nothing."""


def split_replies(read_reply: Callable[[bytes], Reading[R]], buffer: bytes) -> tuple[list[R], bytes]:
    """The whole replies in `buffer`, and the bytes that may begin another."""
    replies = []
    while buffer:
        reply, size = read_reply(buffer)
        if not size:
            break
        if reply is not None:
            replies.append(reply)
        buffer = buffer[size:]
    return replies, buffer


class AnsweringDriver(Driver, Generic[R]):
    def __init__(self, port: str | Port, *, clock: Clock | None = None, **options: object) -> None:
        super().__init__(port, clock=clock, **options)
        self._unparsed = b""
        self._deadlines: deque[float] = deque()

    @staticmethod
    @abstractmethod
    def read_reply(buffer: bytes) -> Reading[R]:
        """Read the start of `buffer`, which is not empty."""

    def handle(self, reply: R) -> None:
        """Act on a reply that nobody is waiting for."""

    def replies(self) -> list[R]:
        replies, self._unparsed = split_replies(self.read_reply, self._unparsed + self.port.read())
        return replies

    def expect(self, count: int = 1) -> None:
        """Note that replies are due. `handle` ticks each off with `acknowledge`."""
        self._deadlines.extend([self.clock.now() + PATIENCE] * count)

    @property
    def awaits_reply(self) -> bool:
        return bool(self._deadlines)

    def acknowledge(self) -> None:
        if self._deadlines:
            self._deadlines.popleft()

    def tend(self) -> None:
        self._hear()

    def ask(self, command: bytes, wanted: Callable[[R], bool], patience: float = PATIENCE) -> R:
        """Send `command` and wait for its reply. Replies to earlier commands are passed over."""
        self.replies()
        self._deadlines.clear()
        self.port.write(command)
        deadline = self.clock.now() + patience
        while True:
            late = self.clock.now() > deadline
            for reply in self.replies():
                if wanted(reply):
                    return reply
            if late:
                raise NoAnswer(f"it did not answer within {ms(patience)}: check its cable, power and port")
            self.clock.sleep(_GLANCE)

    def catch_up(self) -> None:
        """Wait for every reply that is due, and send nothing meanwhile."""
        self._hear()
        while self.awaits_reply:
            self.clock.sleep(_GLANCE)
            self._hear()

    def _finish(self) -> None:
        super()._finish()
        if self.awaits_reply:
            self.catch_up()

    def _hear(self) -> None:
        now = self.clock.now()  # before reading, so that a stall of ours is not blamed on the device
        for reply in self.replies():
            self.handle(reply)
        if self._deadlines and now > self._deadlines[0]:
            self._deadlines.clear()
            raise NoAnswer(
                f"it did not acknowledge a command within {ms(PATIENCE)}: check its cable and power"
            )
