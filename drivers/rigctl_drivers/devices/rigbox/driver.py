"""The rigbox's driver. It hands the board each edge about a second ahead, and hears when it was made."""

import math
import re
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from importlib.resources import files
from typing import ClassVar

from ...answering import AnsweringDriver
from ...driver import GLANCE, Option
from ...emulator import Emulator
from ...errors import DeviceError, EmergencyStop, NoAnswer, Unsupported
from ...port import Link
from ...pulses import QUEUE_AHEAD, QUEUE_LEAD, Capabilities, LineLimit, Press, Pulse, Write, edges, ms
from . import frames
from .emulator import RigboxEmulator
from .frames import TICKS_A_SECOND, WRAP, Button, Cause, Edge, Garbled, Reply, Status
from .timebase import Timebase

_START_UP = 8.0  # opening the port resets a Mega, and its bootloader lingers if it is spoken to
_PING_PERIOD = 0.02
_FIRST_FIT = 2.0
_YOUNG_FIT = 10.0  # until then it is pinged four times as often
_WORST_CLOCK = 0.01
_MARGIN = 0.02  # on the board's limits, for its clock's error
_LONGEST_PERIOD = 200.0  # the board forgets a pulse after 250 s
_FOLLOWING = 10.0  # how slowly the schedule follows a change of the fit, so that no interval jumps
_ROOM = 250  # edges in the board's queue
_DENSEST = 0.2  # the shortest time that a full queue must last
_BACKLOG = 0.004  # the most that edges may delay a disarm on the wire
_UNREPORTED = 0.15  # a full queue of reports takes 0.11 s on the wire

_CAUSES: dict[int, str] = {
    Cause.STARTED: "it has restarted: check its cable and power",
    Cause.HUNG: "its firmware hung, and it has restarted",
    Cause.STOP_LOOP: "its emergency-stop loop is open, or has been",
    Cause.HEARTBEAT: "it heard nothing from this computer for {heartbeat}",
    Cause.CORRUPT: "it received a corrupt frame: check its cable",
    Cause.TOO_LONG: "line {line} was to stay high for longer than its limit",
    Cause.TOO_FAST: "line {line} was to pulse faster than its limit",
    Cause.LATE: "an edge reached it too late: the computer or its USB stalled",
    Cause.DISORDER: "it was sent an edge out of order",
}


def firmware() -> bytes:
    return files(__package__).joinpath("firmware.cpp").read_bytes()


def _seconds(text: object) -> float:
    found = re.fullmatch(r"\s*(\d*\.?\d+)\s*(m?)s\s*", text) if isinstance(text, str) else None
    return float(found[1]) / (1000 if found[2] else 1) if found else math.nan


class Rigbox(AnsweringDriver[Reply]):
    """An Arduino Mega 2560 with rigctl's firmware. Once it is armed, call `poll` within every heartbeat."""

    link = Link(baud=250_000)
    capabilities = Capabilities(
        lines=24,
        shortest_pulse=1e-4,
        longest_pulse=1.0,
        self_clearing=True,
        queues=True,
        buttons=True,
        keys=8,
    )
    if_host_dies = "It keeps to its schedule until the heartbeat is missed, and then lowers every line."
    options: ClassVar = {
        "heartbeat": Option(
            'a time from "100 ms" to "1 s", with its unit', lambda text: 0.1 <= _seconds(text) <= 1, "300 ms"
        )
    }
    read_reply = staticmethod(frames.read_reply)

    def configure(self) -> None:
        self.heartbeat = _seconds(self.settings["heartbeat"])
        self.status: Status | None = None  # the latest
        self._limits: Mapping[int, LineLimit] = dict.fromkeys(range(1, 25), LineLimit(longest=1.0))
        self._timebase: Timebase | None = None
        self._number = 0
        self._pings: dict[int, float] = {}
        self._pinged = self._wire_free = -math.inf
        self._is_armed = self._is_lost = False
        self._cause_is_known = True  # one from before this connection is no news
        self._waiting: deque[tuple[float, int]] = deque()
        self._queued: deque[Edge] = deque()
        self._last: tuple[float, float] | None = None  # the time and the ticks of the last edge that left
        self._made: list[float] = []

    @property
    def speed(self) -> float:
        """Of the board's clock, as fitted so far: 1 if it keeps the computer's time."""
        return self._timebase.speed if self._timebase else 1.0

    def emulator(self) -> Emulator:
        return RigboxEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        masks = edges(pulses)
        for (first, _), (last, _) in zip(masks, masks[_ROOM:], strict=False):
            if last - first < _DENSEST:
                raise Unsupported(f"it can change its lines only {_ROOM} times in {ms(_DENSEST)}")
        return [Write(at, mask.to_bytes(3, "little")) for at, mask in masks]

    def prepare(self) -> None:
        """Listens first, so that a wrong port is sent no handshake."""
        self._timebase, self.status, self._cause_is_known = None, None, True
        self._is_armed = self._is_lost = False
        deadline = self.clock.now() + _START_UP
        while not (heard := [reply for reply in self.replies() if isinstance(reply, Status)]):
            if self.clock.now() > deadline:
                raise NoAnswer("no rigbox answers there: check its cable, port and firmware")
            self.clock.sleep(0.01)
        if (version := heard[-1].version) != frames.VERSION:
            raise DeviceError(f"its firmware is version {version}: load the one of `rigctl new firmware`")
        self.make_safe()
        self._clear()
        self.identity = f"rigbox, firmware {version}"

    def make_safe(self) -> None:
        self._is_armed = False
        self._waiting.clear()
        self._ask(b"D")
        self._forget_the_schedule()

    def hold_to(self, limits: Mapping[int, LineLimit]) -> None:
        self._limits = dict(limits)

    def arm(self) -> None:
        """After a halt, `poll` or this raises its cause once. The next call arms again."""
        self.tend()
        if self._is_armed:
            return
        if self._cause_is_known:
            self._clear()
        while not self._timebase or self._timebase.span < _FIRST_FIT:
            self._wait(_PING_PERIOD / 4)
        if abs(error := self.speed - 1) > _WORST_CLOCK:
            raise DeviceError(f"its clock is {error:+.1%} off this computer's: is it a 16 MHz board?")
        self.port.write(b"".join(_limit_frame(*entry) for entry in self._limits.items()))
        status = self._ask(b"A", round(self.heartbeat * TICKS_A_SECOND * self.speed))
        self._hear()
        if not status.is_armed:
            raise DeviceError("it refused to arm")
        self._is_armed, self._is_lost, self._last, self._made = True, False, None, []

    def schedule(self, time: float, data: bytes) -> None:
        if not self._is_armed:
            self.tend()
            raise DeviceError("it is not armed: call arm() first, and again after it has halted")
        latest = self._waiting[-1] if self._waiting else self._last
        if latest and time < latest[0]:
            raise Unsupported("it plays its edges in order, and has been given a later one already")
        self._waiting.append((time, int.from_bytes(data, "little")))
        self._feed()

    def send(self, data: bytes) -> None:
        self.schedule(self.clock.now() + QUEUE_LEAD, data)

    def edges_made(self) -> list[float]:
        made, self._made = self._made, []
        return made

    @property
    def edges_in_doubt(self) -> bool:
        return self._is_lost or bool(self._queued)

    def tend(self) -> None:
        self._hear()
        is_young = not self._timebase or self._timebase.span < _YOUNG_FIT
        if (now := self.clock.now()) - self._pinged >= _PING_PERIOD / (4.1 if is_young else 1):
            number = self._next_number()
            self._pinged = self._pings[number] = now
            self.port.write(frames.question(b"P", number))
            self.expect()
        self._feed()

    def pulse(self, lines: Collection[int], duration: float, level: float | None = None) -> None:
        """Give one pulse, once the last is over, and return as it begins. Call `arm` first."""
        script = self.script([Pulse(tuple(lines), duration, level=level)])
        try:
            self._wait(self._busy_until - QUEUE_LEAD - self.clock.now())
            onset = self.clock.now() + QUEUE_LEAD
            for at, data in script:
                self.schedule(onset + at, data)
            self._busy_until = onset + duration + max(min(duration, 0.01), 0.002)
            while len(self._waiting) + len(self._queued) > 1:
                self._wait(GLANCE)
            self._made.clear()
        except BaseException:
            self.make_safe()
            raise

    def handle(self, reply: Reply) -> None:
        match reply:
            case Status():
                self._take_status(reply)
            case Edge(stamp, mask) if self._timebase and self._queued:
                if self._queued.popleft().mask != mask:
                    self._lose("it made another edge than was queued")
                self._made.append(self._timebase.time_of(stamp, self.clock.now()))
            case Button(stamp, key, is_pressed) if self._timebase:
                self._presses.append(Press(key, self._timebase.time_of(stamp, self.clock.now()), is_pressed))
            case Garbled() if self._timebase:
                self._lose("it sent a corrupt frame, or has restarted: check its cable and power")

    def overhear(self, reply: Reply) -> None:
        self._note(reply)

    def _take_status(self, status: Status) -> None:
        self.status = status
        is_news = status.cause and not self._cause_is_known
        if (sent := self._pings.pop(status.number, None)) is not None:
            self.acknowledge()
        if status.cause in (Cause.STARTED, Cause.HUNG) and not status.number:
            self._timebase, self._is_lost = None, self.edges_in_doubt
        elif sent is not None and self._timebase:
            self._timebase.add(sent, status.time)
        elif sent is not None:
            self._timebase = Timebase(sent, status.time)
        if is_news:
            self._cause_is_known = True
            has_run_dry = status.cause == Cause.TOO_LONG and self._waiting and not self._queued
            self._forget_the_schedule()
            cause = _CAUSES.get(
                Cause.LATE if has_run_dry else status.cause, f"it halted for cause {status.cause}"
            )
            kind = EmergencyStop if status.cause == Cause.STOP_LOOP else DeviceError
            raise kind(cause.format(line=status.line, heartbeat=ms(self.heartbeat)))
        overdue = (status.time - self._queued[0].time) % WRAP if self._queued and status.is_armed else 0
        if _UNREPORTED * TICKS_A_SECOND < overdue < WRAP / 2:
            self._lose("it did not report an edge: check its cable")

    def _lose(self, why: str) -> None:
        self._is_lost = True
        raise DeviceError(why)

    def _feed(self) -> None:
        now, timebase = self.clock.now(), self._timebase
        self._wire_free, data = max(self._wire_free, now), b""
        while timebase and self._waiting and len(self._queued) < _ROOM and self._wire_free - now < _BACKLOG:
            time, mask = self._waiting[0]
            if time - now > QUEUE_AHEAD:
                break
            if time < now:
                self._waiting.clear()
                raise DeviceError(_CAUSES[Cause.LATE])
            ticks = timebase.ticks_at(time)
            if self._last:
                step = time - self._last[0]
                kept = self._last[1] + step * TICKS_A_SECOND * timebase.speed
                ticks = kept + (ticks - kept) * min(step / _FOLLOWING, 1.0)
            self._waiting.popleft()
            self._last = (time, ticks)
            self._queued.append(Edge(round(ticks), mask))
            data += (frame := frames.edge(round(ticks), mask))
            self._wire_free += len(frame) * 10 / self.link.baud
        if data:
            self.port.write(data)

    def _next_number(self) -> int:
        self._number = self._number % 255 + 1
        self._pings.pop(self._number, None)
        return self._number

    def _ask(self, letter: bytes, *ticks: int) -> Status:
        number = self._next_number()
        status = self.ask(
            frames.END + frames.question(letter, number, *ticks),  # the first byte ends any half frame
            lambda reply: isinstance(reply, Status) and reply.number == number,
        )
        assert isinstance(status, Status)
        self._note(status)
        return status

    def _clear(self) -> None:
        status = self._ask(b"C")
        self._cause_is_known = False
        self._note(status)  # an open loop cannot be cleared

    def _forget_the_schedule(self) -> None:
        self._is_armed, self._busy_until = False, -math.inf
        self._waiting.clear()
        self._queued.clear()

    def _wait(self, seconds: float) -> None:
        end = self.clock.now() + seconds
        self.tend()
        while (left := end - self.clock.now()) > 1e-9:
            self.clock.sleep(min(left, _PING_PERIOD / 4))
            self.tend()

    def _finish(self) -> None:
        while self._waiting or self._queued:
            self._wait(GLANCE)

    def _make_safe_at_once(self) -> None:
        try:
            with self._ending_low():
                self.make_safe()
        except NoAnswer:  # it may be starting, and has then missed the question
            self.prepare()


def _limit_frame(line: int, limit: LineLimit) -> bytes:
    periods = (min(period, _LONGEST_PERIOD) for period in (limit.period, limit.burst_period))
    period, burst_period = (math.floor(each * (1 - _MARGIN) * TICKS_A_SECOND) for each in periods)
    longest = math.ceil((limit.longest * (1 + _MARGIN) + 1e-4) * TICKS_A_SECOND)
    return frames.limit(line, longest, period, burst_period, limit.burst)
