"""What the drivers of devices that answer have in common: splitting replies, and missing them."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from .clock import Clock
from .driver import GLANCE, PATIENCE, Driver
from .errors import DeviceError, NoAnswer
from .port import Port
from .pulses import ms

R = TypeVar("R")

# What a reader makes of the start of a buffer: a reply, if there is one, and the number of bytes to drop.
Reading = tuple[R | None, int]
INCOMPLETE = (None, 0)
NOISE = (None, 1)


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


class _Due(NamedTuple):
    deadline: float
    sends: int = 0  # how many calls of `send` this reply settles


class AnsweringDriver(Driver, Generic[R]):
    def __init__(self, port: str | Port, *, clock: Clock | None = None, **options: object) -> None:
        super().__init__(port, clock=clock, **options)
        self._unparsed = b""
        self._due: deque[_Due] = deque()
        self._failed_sends = 0
        self._fault: DeviceError | None = None  # heard, and not yet raised
        self._silent = False  # it has missed a reply, and answered no question since

    @staticmethod
    @abstractmethod
    def read_reply(buffer: bytes) -> Reading[R]:
        """Read the start of `buffer`, which is not empty."""

    def read_in_context(self, buffer: bytes) -> Reading[R]:
        """For a device whose bytes mean different things, depending on what it is or was asked."""
        return self.read_reply(buffer)

    def handle(self, reply: R) -> None:
        """Act on a reply that nobody is waiting for. Raise any fault before calling `acknowledge`."""

    def overhear(self, reply: R) -> None:
        """Act on a reply that `ask` passes over. A fault waits for the next poll, so making safe goes on."""
        if self._awaited_sends:
            self._note(reply)

    def replies(self) -> list[R]:
        replies, self._unparsed = split_replies(self.read_in_context, self._unparsed + self.port.read())
        return replies

    def expect(self) -> None:
        """Note that the reply to a query of our own is due. `handle` ticks it off with `acknowledge`."""
        self._due.append(_Due(self.clock.now() + PATIENCE))

    def expect_for_send(self, replies: int = 1, *, sends: int = 1) -> None:
        """Note the replies that a call of `send` draws, or that several calls draw between them."""
        deadline = self.clock.now() + PATIENCE
        self._due.extend(_Due(deadline, sends if left == 1 else 0) for left in range(replies, 0, -1))
        self._failed_sends = 0

    @property
    def awaits_reply(self) -> bool:
        return bool(self._due)

    @property
    def unanswered(self) -> int:
        """A `send` that ended in a fault goes on counting, until the device is armed or sent to again."""
        return self._failed_sends + self._awaited_sends

    def acknowledge(self) -> None:
        if self._due and not self._fault:
            self._due.popleft()

    def tend(self) -> None:
        self._hear()

    def arm(self) -> None:
        self.catch_up()
        self._failed_sends = 0

    def ask(self, command: bytes, wanted: Callable[[R], bool], patience: float = PATIENCE) -> R:
        """Send `command` and wait for its reply. Replies to earlier commands go to `overhear`."""
        for reply in self.replies():
            self.overhear(reply)
        self.port.write(command)
        deadline = self.clock.now() + patience
        while True:
            late = self.clock.now() > deadline
            answer = None
            for reply in self.replies():
                if answer is None and wanted(reply):
                    answer = reply
                else:
                    self.overhear(reply)
            self._silent = answer is None
            if answer is not None:
                self._due = deque(due for due in self._due if due.sends)
                return answer
            if late:
                raise NoAnswer(f"it did not answer within {ms(patience)}: check its cable, power and port")
            self.clock.sleep(GLANCE)

    def ask_optional(self, command: bytes, wanted: Callable[[R], bool]) -> R | None:
        """`ask` something that not every firmware knows. Silence is an answer, so ask something sure next."""
        try:
            return self.ask(command, wanted)
        except NoAnswer:
            return None

    def catch_up(self) -> None:
        """Wait for every reply that is due, and send nothing meanwhile."""
        self._hear()
        while self.awaits_reply:
            self.clock.sleep(GLANCE)
            self._hear()

    @property
    def _awaited_sends(self) -> int:
        return sum(due.sends for due in self._due)

    def _acquire(self) -> None:
        super()._acquire()
        self._due.clear()
        self._unparsed, self._failed_sends, self._fault = b"", 0, None

    def _await_answers(self) -> None:
        self._hear()
        if self._silent:
            raise NoAnswer("it has not answered an earlier command: check its cable and power")
        self._failed_sends = 0
        super()._await_answers()

    def _finish(self) -> None:
        super()._finish()
        if self.awaits_reply or self._fault:
            self.catch_up()

    def _note(self, reply: R) -> None:
        try:
            self.handle(reply)
        except DeviceError as error:
            self._fault = self._fault or error

    def _hear(self) -> None:
        now = self.clock.now()  # before reading, so that a stall of ours is not blamed on the device
        for reply in self.replies():
            self._note(reply)
        if self._due and now > self._due[0].deadline and not self._fault:
            self._silent = True
            self._fault = NoAnswer(
                f"it did not acknowledge a command within {ms(PATIENCE)}: check its cable and power"
            )
        if fault := self._fault:
            self._failed_sends += self._awaited_sends
            self._due.clear()
            self._fault = None
            raise fault
