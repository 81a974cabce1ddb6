"""A rig's devices, handled together."""

import contextlib
import functools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from rigctl.protocol.cues import Cue, Dose, TimedCues, firing_times, pulses_of
from rigctl.protocol.limits import line_limits
from rigctl.protocol.rig import Drive, Rig
from rigctl_drivers.clock import Clock, VirtualClock
from rigctl_drivers.errors import DeviceError, HandshakeFailed, NoAnswer
from rigctl_drivers.port import Port
from rigctl_drivers.pulses import QUEUE_LEAD, Pulse

from .messages import UNKNOWN_DEVICE, Connected, Pressed

_GLANCE = 0.005


class TimedWrite(NamedTuple):
    at: float  # from time zero at the skin
    send: Callable[[bytes], None]
    data: bytes
    device: str
    sets_up: bool  # it comes before the device's first pulse and delivers nothing
    starts: frozenset[str]  # where it starts a dose: a site's valves, or any stimulator of the device
    is_edge: bool = False  # it is queued ahead, and the device keeps its time


def _nothing(_: bytes) -> None:
    pass


class Unanswered(NamedTuple):
    time: float
    write: TimedWrite


class _AttentiveClock:
    """The drivers' clock. While one of them waits for its device, `meanwhile` is called, and may raise."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.meanwhile: Callable[[], None] | None = None

    def now(self) -> float:
        return self._clock.now()

    def wait_until(self, deadline: float) -> float:
        return self._clock.wait_until(deadline)

    def sleep(self, seconds: float) -> None:
        end = self.now() + seconds
        while self.meanwhile:
            self.meanwhile()
            if end - self.now() <= _GLANCE:
                break
            self._clock.sleep(_GLANCE)
        self._clock.sleep(max(end - self.now(), 0.0))


class Outputs:
    """`ports` stand in for those that the rig names."""

    def __init__(self, rig: Rig, clock: Clock, ports: Mapping[str, Port] | None = None) -> None:
        self._rig, self._clock = rig, _AttentiveClock(clock)
        self._drivers = {
            name: device.build((ports or {}).get(name), self._clock) for name, device in rig.devices.items()
        }
        self._in_parallel = not isinstance(clock, VirtualClock)
        self._connected: list[str] = []
        self._unknown: list[str] = []  # ports that were written to, and have something else behind them
        self._occupied: str | None = None
        self._unanswered: defaultdict[str, deque[Unanswered]] = defaultdict(deque)
        self._made: dict[str, deque[float]] = {
            name: deque() for name, driver in self._drivers.items() if driver.capabilities.queues
        }

    @property
    def has_queue(self) -> bool:
        return bool(self._made)

    def connect(self) -> Connected:
        """Tries every device, whatever fails, and times how long each takes to confirm that it is at rest."""
        failures, round_trips = {}, {}
        for name, driver in self._drivers.items():
            try:
                driver.connect()
                self._connected.append(name)
                if driver.identity:
                    start = self._clock.now()
                    driver.make_safe()
                    round_trips[name] = self._clock.now() - start
            except DeviceError as error:
                failures[name] = str(error)
                if isinstance(error, HandshakeFailed):
                    self._unknown.append(name)
        identities = {name: self._drivers[name].identity for name in self._connected if name not in failures}
        return Connected(identities, failures, tuple(self._unknown), round_trips, None)

    def arm(self, dose: Dose, meanwhile: Callable[[], None]) -> None:
        site = self._rig.sites[dose.site]
        if site.control:
            with self._waiting_for(site.control, meanwhile):
                self._drivers[site.control].set_power(int(dose.power))
                self._drivers[site.control].arm()
        elif self._rig.drive(dose.site) is Drive.CURRENT_SOURCE:
            with self._waiting_for(site.device, meanwhile):
                self._drivers[site.device].arm()

    def preset(self, cues: Iterable[Cue], meanwhile: Callable[[], None]) -> None:
        wanted: defaultdict[str, dict[Pulse, None]] = defaultdict(dict)
        for cue in dict.fromkeys(cues):
            single = replace(cue, doses=tuple(dose.single() for dose in cue.doses))
            for name, pulses in pulses_of([(0.0, single)], self._rig).items():
                wanted[name].update(dict.fromkeys(pulses))
        for name in sorted(wanted, key=self._made.__contains__):  # a heartbeat is due once it is armed
            driver, distinct = self._drivers[name], list(wanted[name])
            with self._waiting_for(name, meanwhile):
                driver.preset(distinct)
                if driver.capabilities.queues:
                    driver.hold_to(line_limits(self._rig, name, distinct))
                    driver.arm()

    def script(self, steps: TimedCues) -> list[TimedWrite]:
        starts: defaultdict[tuple[str, float], set[str]] = defaultdict(set)
        for offset, cue in steps:
            for dose in cue.doses:
                device = self._rig.sites[dose.site].device
                for at in firing_times(dose, offset, self._rig):
                    # Valves of two sites may open together. Stimulators of one device may not.
                    starts[device, at].add(dose.site if dose.kind == "touch" else device)
        writes = []
        for name, pulses in pulses_of(steps, self._rig).items():
            driver, first = self._drivers[name], min(pulse.at for pulse in pulses)
            queues = driver.capabilities.queues
            for at, data in driver.script(pulses):
                starting = frozenset(starts.get((name, at), ()))
                writes.append(TimedWrite(at, driver.send, data, name, at < first, starting, queues))
            if queues:  # the last moment to queue the trial, or to take it back
                writes.append(TimedWrite(first - QUEUE_LEAD, _nothing, b"", "", True, frozenset()))
        for offset, cue in steps:  # a trial must also keep the time of what no device gives
            if cue.notice:
                writes.append(TimedWrite(offset - cue.notice, _nothing, b"", "", True, frozenset()))
            if not cue.doses:
                writes.append(TimedWrite(offset, _nothing, b"", "", False, frozenset()))
        return sorted(writes, key=lambda write: write.at)

    def queue(self, edges: Iterable[TimedWrite], zero: float) -> None:
        for edge in edges:
            with blaming(edge.device):
                self._drivers[edge.device].schedule(zero + edge.at, edge.data)

    def next_made(self, device: str) -> float | None:
        """When the device made its next edge, if it has said so."""
        made = self._made[device]
        made += self._drivers[device].edges_made()
        return made.popleft() if made else None

    def has_edges_in_doubt(self) -> bool:
        return any(driver.edges_in_doubt for driver in self._drivers.values())

    def note_sent(self, write: TimedWrite, time: float) -> None:
        if write.device:
            self._unanswered[write.device].append(Unanswered(time, write))

    def unanswered(self) -> list[Unanswered]:
        """As of the last poll. A device that never answers has none, once its bytes have left."""
        return [write for writes in self._unanswered.values() for write in writes]

    def poll(self) -> list[Pressed]:
        presses = []
        for name in self._connected:
            if name == self._occupied:
                continue
            driver, waiting = self._drivers[name], self._unanswered[name]
            with blaming(name):
                events = driver.poll()
                while waiting and len(waiting) > driver.unanswered:
                    waiting.popleft()
            if self._rig.buttons and name == self._rig.buttons.device:
                presses += [Pressed(event.key, event.time) for event in events if event.pressed]
        return presses

    def charging_unit(self, cue: Cue) -> str | None:
        """A TMS unit that is still charging ignores its trigger, and the trial would pass for delivered."""
        return next((c for c in self._controls(cue) if not getattr(self._drivers[c], "ready", True)), None)

    def ask_units(self, cue: Cue) -> None:
        """A TMS unit is fired by another device, so only its own next answer shows that it was armed."""
        for control in self._controls(cue):
            with blaming(control):
                self._drivers[control].confirm()

    def silent_units(self, cue: Cue) -> list[str]:
        return [control for control in self._controls(cue) if self._drivers[control].unanswered]

    def rest(self) -> None:
        for name in self._held_first():
            with blaming(name):
                self._drivers[name].make_safe()

    def close(self) -> dict[str, str]:
        """Tries every device, whatever fails. Returns those that could not be made safe."""
        names, self._connected = self._held_first(), []
        errors = _all_at_once({name: self._drivers[name].close for name in names}, self._in_parallel)
        return dict.fromkeys(self._unknown, UNKNOWN_DEVICE) | _dangerous(self._rig, errors)

    @contextlib.contextmanager
    def _waiting_for(self, name: str, meanwhile: Callable[[], None]) -> Iterator[None]:
        self._occupied, self._clock.meanwhile = name, meanwhile
        try:
            with blaming(name):
                yield
        finally:
            self._occupied = self._clock.meanwhile = None

    def _controls(self, cue: Cue) -> list[str]:
        return [control for dose in cue.doses if (control := self._rig.sites[dose.site].control)]

    def _held_first(self) -> list[str]:
        """And before those, what has more pulses queued."""
        can = {name: self._drivers[name].capabilities for name in self._connected}
        return sorted(can, key=lambda name: (not can[name].queues, can[name].self_clearing))


def rescue(rig: Rig, clock: Clock | None = None, ports: Mapping[str, Port] | None = None) -> dict[str, str]:
    """Makes the devices safe after their owner was killed. Returns those that could not be."""
    drivers = {name: device.build((ports or {}).get(name), clock) for name, device in rig.devices.items()}
    unknown = {}

    def rescue_one(name: str) -> None:
        try:
            drivers[name].rescue()
        except NoAnswer:
            unknown[name] = UNKNOWN_DEVICE
            raise

    actions = {name: functools.partial(rescue_one, name) for name in drivers}
    errors = _all_at_once(actions, not isinstance(clock, VirtualClock))
    return unknown | _dangerous(rig, errors)


def _all_at_once(actions: Mapping[str, Callable[[], None]], in_parallel: bool) -> dict[str, str | None]:
    """In threads, since waiting for a silent device must not keep another's valve open."""
    if not (in_parallel and len(actions) > 1):
        return {name: _attempt(action) for name, action in actions.items()}
    with ThreadPoolExecutor(len(actions)) as pool:
        return dict(zip(actions, pool.map(_attempt, actions.values()), strict=True))


def _attempt(action: Callable[[], None]) -> str | None:
    try:
        action()
    except Exception as error:
        return str(error) or type(error).__name__
    return None


def _dangerous(rig: Rig, errors: dict[str, str | None]) -> dict[str, str]:
    """A lost trigger box or button pad is a fault, and no danger."""
    acting = {name for site in rig.sites.values() for name in (site.device, site.control)}
    return {name: error for name, error in errors.items() if error and name in acting}


class DeviceFault(DeviceError):
    """It names its device."""


@contextlib.contextmanager
def blaming(device: str) -> Iterator[None]:
    try:
        yield
    except DeviceFault:
        raise
    except DeviceError as error:
        raise DeviceFault(f"{device}: {error}") from error
