"""A rig's devices, handled together."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from rigctl.protocol.cues import Cue, Dose, pulses_of
from rigctl.protocol.rig import Drive, Rig
from rigctl_drivers.clock import VirtualClock
from rigctl_drivers.driver import Driver
from rigctl_drivers.errors import DeviceError

from .messages import Pressed


class TimedWrite(NamedTuple):
    at: float  # from time zero at the skin
    send: Callable[[bytes], None]
    data: bytes
    device: str
    sets_up: bool  # it comes before the device's first pulse and delivers nothing


class Outputs:
    def __init__(self, rig: Rig, drivers: Mapping[str, Driver]) -> None:
        self._rig = rig
        self._drivers = dict(drivers)
        self._connected: list[str] = []
        self._in_parallel = not any(isinstance(driver.clock, VirtualClock) for driver in drivers.values())

    def connect(self) -> dict[str, str | None]:
        """Returns what each device says it is."""
        for name, driver in self._drivers.items():
            with blaming(name):
                driver.connect()
            self._connected.append(name)
        return {name: driver.identity for name, driver in self._drivers.items()}

    def round_trips(self) -> dict[str, float]:
        """How long each device that answers takes to confirm that it is at rest."""
        times = {}
        for name, driver in self._drivers.items():
            if driver.identity:
                start = driver.clock.now()
                with blaming(name):
                    driver.make_safe()
                times[name] = driver.clock.now() - start
        return times

    def arm(self, dose: Dose) -> None:
        site, drive = self._rig.sites[dose.site], self._rig.drive(dose.site)
        if site.control:
            with blaming(site.control):
                self._drivers[site.control].set_power(int(dose.power))
                self._drivers[site.control].arm()
        elif drive is Drive.CURRENT_SOURCE:
            with blaming(site.device):
                self._drivers[site.device].arm()

    def script(self, cue: Cue) -> list[TimedWrite]:
        writes = []
        for name, pulses in pulses_of(cue, self._rig).items():
            driver, first = self._drivers[name], min(pulse.at for pulse in pulses)
            writes += [
                TimedWrite(at, driver.send, data, name, at < first) for at, data in driver.script(pulses)
            ]
        return sorted(writes, key=lambda write: write.at)

    def poll(self) -> list[Pressed]:
        presses = []
        for name, driver in self._drivers.items():
            with blaming(name):
                events = driver.poll()
            if self._rig.buttons and name == self._rig.buttons.device:
                presses += [Pressed(event.key, event.time) for event in events if event.pressed]
        return presses

    def require_ready(self, cue: Cue) -> None:
        """A TMS unit that is still charging ignores its trigger, and the trial would pass for delivered."""
        for dose in cue.doses:
            control = self._rig.sites[dose.site].control
            if control and not getattr(self._drivers[control], "ready", True):
                raise DeviceError(f"{control}: it has not recharged in time. Lengthen the interval")

    def rest(self) -> None:
        for name in self._held_first():
            with blaming(name):
                self._drivers[name].make_safe()

    def close(self) -> dict[str, str]:
        """Tries every device, whatever fails. Returns those that could not be made safe."""
        names, self._connected = self._held_first(), []
        errors = _all_at_once({name: self._drivers[name].close for name in names}, self._in_parallel)
        return _dangerous(self._rig, errors)

    def _held_first(self) -> list[str]:
        return sorted(self._connected, key=lambda name: self._drivers[name].capabilities.self_clearing)


def rescue(rig: Rig) -> dict[str, str]:
    """Makes the devices safe after their owner was killed. Returns those that could not be."""
    return _dangerous(rig, _all_at_once({name: d.build().rescue for name, d in rig.devices.items()}, True))


def _all_at_once(actions: dict[str, Callable[[], None]], in_parallel: bool) -> dict[str, str | None]:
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


@contextlib.contextmanager
def blaming(device: str) -> Iterator[None]:
    try:
        yield
    except DeviceError as error:
        raise DeviceError(f"{device}: {error}") from error
