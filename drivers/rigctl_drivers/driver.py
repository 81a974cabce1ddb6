"""What every driver is, and the options that a rig file gives it."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from . import system
from .clock import Clock, SystemClock
from .emulator import Emulator
from .errors import DeviceError, HandshakeFailed, NoAnswer, Unsupported
from .port import Link, NoPort, Port, open_port
from .pulses import Capabilities, LineLimit, Press, Pulse, Write, check_line_gaps, lines_of, ms


@dataclass(frozen=True)
class Option:
    """`expected` completes "set it to ...". An option with no default is required."""

    expected: str
    accepts: Callable[[Any], bool]
    default: object = None


def is_flag(value: object) -> bool:
    return isinstance(value, bool)


def is_whole(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def read_options(known: Mapping[str, Option], given: Mapping[str, object]) -> dict[str, Any]:
    """The value of every known option, after refusing any that is unknown, missing or bad."""
    for name in given:
        if name not in known:
            others = f"its options are {', '.join(known)}" if known else "it takes none"
            raise Unsupported(f"it has no option {name}: remove it ({others})")
    values = {name: given.get(name, option.default) for name, option in known.items()}
    for name, value in values.items():
        if value is None:
            raise Unsupported(f"it needs the option {name}: set it to {known[name].expected}")
        if not known[name].accepts(value):
            raise Unsupported(f"its option {name} cannot be {value!r}: set it to {known[name].expected}")
    return values


PATIENCE = 0.5  # a USB adapter alone may hold a reply for 16 ms, and a busy machine for much longer
GLANCE = 0.001
_CODE_WIDTH = 0.010
_LONGEST_SLEEP = 0.020  # a scheduler's clock looks for a stop each time it is asked to sleep


class Driver(ABC):
    """One device. Building it opens nothing, and connecting delivers nothing. Not for use by two threads."""

    link: Link
    capabilities: Capabilities
    if_host_dies: ClassVar[str]
    options: ClassVar[Mapping[str, Option]] = {}

    def __init__(self, port: str | Port, *, clock: Clock | None = None, **options: object) -> None:
        self.settings = read_options(self.options, options)
        self.clock = clock or SystemClock()
        self.identity: str | None = None
        self.port: Port = NoPort()
        self._target = port
        self._presses: list[Press] = []
        self._busy_until = -math.inf
        self._recovery = 0.0  # how long the last pulse needs, once the device has taken its last write
        self.configure()

    # What a driver defines

    @abstractmethod
    def emulator(self) -> Emulator:
        """A stand-in for this device."""

    @abstractmethod
    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        """The timed writes that give these pulses. No I/O."""

    @abstractmethod
    def make_safe(self) -> None:
        """Bring every output to rest and disarm, from any state, even halfway through a frame."""

    def configure(self) -> None:  # noqa: B027
        """Set up the driver's own state, and whatever depends on `settings`. No I/O."""

    def open(self, address: str) -> Port:
        return open_port(address, self.link)

    def prepare(self) -> None:
        """Make a newly opened device safe, and find out what it is."""
        self.make_safe()

    def tend(self) -> None:
        """Take what the device has sent, without waiting. Raise `DeviceError` if it is gone or at fault."""
        self.port.read()

    def arm(self) -> None:
        """Return when the device is ready to deliver. Plain lines always are."""
        self.tend()

    def set_power(self, percent: int) -> None:
        """Set a magnetic stimulator's output, and return when it has settled."""
        raise Unsupported("it has no power setting")

    def preset(self, pulses: Sequence[Pulse]) -> None:  # noqa: B027
        """Get ready for a run of trials made of these pulses. May wait, and delivers nothing."""

    def confirm(self) -> None:  # noqa: B027
        """Another device has just fired this one: count that as `unanswered` until it is known to be well."""

    @property
    def unanswered(self) -> int:
        """How many of the latest calls of `send` the device has not answered for, as of the last `poll`.

        Where a device never answers, it is 1 while the system still holds bytes for it.
        """
        return self._unsent()

    # What a driver adds if its device queues

    def hold_to(self, limits: Mapping[int, LineLimit]) -> None:  # noqa: B027
        """From the next `arm`, the device itself keeps these lines to their limits, and all others low."""

    def schedule(self, time: float, data: bytes) -> None:
        """In place of `send`, before `time` and in order. `make_safe` takes back what is not yet made."""
        raise Unsupported("it has no queue")

    def edges_made(self) -> list[float]:
        """When the device made each scheduled write that it has reported since the last call."""
        return []

    @property
    def edges_in_doubt(self) -> bool:
        """Whether it may have made more than it has reported, or may yet."""
        return False

    # For a scheduler

    def script(self, pulses: Sequence[Pulse]) -> list[Write]:
        """Every write of one trial, in time order, after refusing what the device cannot do. No I/O."""
        for pulse in pulses:
            self.capabilities.check(pulse)
        # Without a rest between them, two pulses on a line would come out as one.
        check_line_gaps(pulses, min(self.capabilities.shortest_pulse, 0.001))
        return sorted(self.encode(pulses), key=lambda write: write.at)

    def send(self, data: bytes) -> None:
        """Write one entry of a script, once."""
        self.port.write(data)

    def poll(self) -> list[Press]:
        """Look after the device, and return its button events. Call it every few ms; it never waits."""
        self.tend()
        presses, self._presses = self._presses, []
        return presses

    def rescue(self) -> None:
        """Make the device safe after the process that held it has died."""
        self._acquire_once_free()
        try:
            with self._ending_low():
                self._make_safe_at_once()
        finally:
            self._release()

    # For a script of one's own

    def pulse(self, lines: Collection[int], duration: float, level: float | None = None) -> None:
        """Give one pulse, once the last is over. Waits for its end only if the host has to end it."""
        script = self.script([Pulse(tuple(lines), duration, level=level)])
        try:
            self.clock.wait_until(self._busy_until)
            self._await_answers()
            onset = self.clock.now() - script[0].at
            for at, data in script:
                self.clock.wait_until(onset + at)
                self.send(data)
        except BaseException:
            self.make_safe()
            raise
        rest = max(min(duration, _CODE_WIDTH), 0.002)  # so that an amplifier sees two equal codes as two
        self._busy_until = onset + duration + rest
        self._recovery = duration + rest if self.capabilities.self_clearing else rest

    def send_code(self, code: int, duration: float | None = None) -> None:
        """Pulse the lines that spell `code` in binary: for 10 ms, unless the box has a width of its own."""
        if code < 1:
            raise Unsupported(f"a trigger code is 1 or more, not {code}")
        if duration is None:
            duration = self.capabilities.fixed_pulse or _CODE_WIDTH
        self.pulse(lines_of(code), duration)

    # Opening and closing

    def connect(self) -> None:
        """Open the port, and leave the device at rest and disarmed. May wait for it to start up."""
        self._acquire()
        try:
            with self._ending_low():
                self.prepare()
        except BaseException as error:
            self._release()
            if isinstance(error, DeviceError):
                raise HandshakeFailed(str(error)) from error
            raise

    def close(self) -> None:
        """Make safe, cutting short any pulse, and give up the port."""
        if not isinstance(self.port, NoPort):
            try:
                with self._ending_low():
                    self._leave()
            finally:
                self._release()

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        try:
            if error is None:
                self._finish()
        finally:
            self.close()

    def _finish(self) -> None:
        """Let the last pulse run to its end."""
        self.clock.wait_until(self._busy_until)

    def _unsent(self) -> int:
        return 1 if getattr(self.port, "unsent", 0) else 0

    def _await_answers(self) -> None:
        """Pulses that queue up behind a stalled one would come out together."""
        deadline = self.clock.now() + PATIENCE
        self.tend()
        if not self.unanswered:
            return
        while self.unanswered:
            if self.clock.now() > deadline:
                raise NoAnswer(f"it has taken no bytes for {ms(PATIENCE)}: check its cable and power")
            self.clock.sleep(GLANCE)
            self.tend()
        self.clock.sleep(self._recovery)  # the stalled one may only just have begun

    def _sleep_until(self, deadline: float) -> None:
        while (left := deadline - self.clock.now()) > 1e-9:
            self.clock.sleep(min(left, _LONGEST_SLEEP))

    @contextlib.contextmanager
    def _ending_low(self) -> Iterator[None]:
        """What does not answer may be a box on the wrong port, which holds our last byte on its lines."""
        try:
            yield
        except (NoAnswer, KeyboardInterrupt):
            with contextlib.suppress(DeviceError):
                self.port.write(b"\x00")
            raise

    def _make_safe_at_once(self) -> None:
        self.make_safe()

    def _leave(self) -> None:
        self.make_safe()

    def _acquire(self) -> None:
        self.port = self.open(self._target) if isinstance(self._target, str) else self._target

    def _acquire_once_free(self) -> None:
        deadline = self.clock.now() + system.RELEASE_TIME
        while self.clock.now() < deadline:
            with contextlib.suppress(DeviceError):
                self._acquire()
                return
            self.clock.sleep(0.01)
        self._acquire()

    def _release(self) -> None:
        port, self.port = self.port, NoPort()
        port.close()
