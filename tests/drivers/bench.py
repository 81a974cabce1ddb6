"""A driver wired to its emulator on a virtual clock, and the devices that the contract covers."""

from dataclasses import dataclass, field

import pytest

from rigctl_drivers import Pulse
from rigctl_drivers.clock import VirtualClock
from rigctl_drivers.emulator import EmulatedPort
from rigctl_drivers.registry import find_driver
from tests.rigbox.simavr import Firmware


class Tap(EmulatedPort):
    """Keeps what the host wrote, and can put bytes in the device's mouth."""

    def __init__(self, emulator, clock):
        super().__init__(emulator, clock)
        self.written = []
        self.injected = b""
        self._now = clock.now

    def write(self, data):
        super().write(data)
        if data:
            self.written.append((self._now(), data))

    def read(self):
        injected, self.injected = self.injected, b""
        return super().read() + injected


class Bench:
    def __init__(self, name, emulator=None, **options):
        self.clock = VirtualClock(100.0)
        self.build = lambda: find_driver(name)(self.port, clock=self.clock, **options)
        self.emulator = emulator or find_driver(name)("unused", **options).emulator()
        self.port = Tap(self.emulator, self.clock)
        self.driver = self.build()

    def armed(self):
        self.driver.connect()
        self.driver.arm()
        return self

    def wait(self, seconds):
        """Let time pass with nobody polling."""
        self.clock.sleep(seconds)
        self.emulator.advance(self.clock.now())

    def poll_for(self, seconds, every=0.005):
        presses = []
        for _ in range(round(seconds / every)):
            self.clock.sleep(every)
            presses += self.driver.poll()
        return presses

    def play(self, pulses, until=float("inf")):
        """Send a trial's writes, up to `until`. Returns the time of the trial's zero."""
        zero = self.clock.now() + 0.2
        if self.driver.capabilities.queues:
            return self._play_from_the_queue(pulses, zero, until)
        for at, data in self.driver.script(pulses):
            if at <= until:
                self.clock.wait_until(zero + at)
                self.driver.send(data)
        return zero

    def _play_from_the_queue(self, pulses, zero, until):
        script = self.driver.script(pulses)
        for at, data in script:
            self.driver.schedule(zero + at, data)
        last = min(until + 0.001 * (until >= 0), max((at for at, _ in script), default=0.0))
        self.poll_for(0.2 + last - 0.004, every=0.001)
        self.wait(zero + last - self.clock.now() - 0.001 * (until < 0))
        return zero

    def has_given(self, expected, zero):
        """Exactly, unless the device keeps its own time: then all to 3 us, and together within 0.5 ms."""
        if not self.driver.capabilities.queues:
            return self.changes(zero) == expected
        made, asked = (sorted(each, key=lambda c: (c[1], c[0])) for each in (self.changes(zero), expected))
        if [change[1:] for change in made] != [change[1:] for change in asked]:
            return False
        lags = [one[0] - other[0] for one, other in zip(made, asked, strict=True)]
        return all(abs(lag) < 5e-4 and lag == pytest.approx(lags[0], abs=3e-6) for lag in lags)

    def changes(self, zero=0.0):
        return sorted((round(time - zero, 7), line, level) for time, line, level in self.emulator.changes)

    def pulses(self, zero=0.0):
        """The line, onset and length of each finished pulse that the emulator put out."""
        found, onsets = [], {}
        for time, line, level in self.emulator.changes:
            if level:
                onsets[line] = time
            elif (onset := onsets.pop(line, None)) is not None:
                found.append((line, round(onset - zero, 7), round(time - onset, 7)))
        return found

    def written(self):
        return b"".join(data for _, data in self.port.written)


@dataclass(frozen=True)
class Case:
    name: str
    options: dict = field(default_factory=dict)
    pulse: Pulse | None = Pulse((1, 3), 0.008)  # noqa: RUF009
    answers: bool = True
    in_simavr: bool = False

    @property
    def queues(self):
        return self.name == "rigbox"

    def emulator(self):
        return Firmware() if self.in_simavr else find_driver(self.name)("unused", **self.options).emulator()

    def bench(self):
        return Bench(self.name, self.emulator(), **self.options)

    def __str__(self):
        return "-".join(
            [self.name, *(str(value) for value in self.options.values())] + ["simavr"] * self.in_simavr
        )


CASES = [
    Case("bbtk"),
    Case("biosemi", answers=False),
    Case("bpod-valves"),
    Case("cedrus", {"lines": 16}),
    Case("cedrus", {"lines": 8, "buttons": True}),
    Case("cedrus", {"lines": 0}, pulse=None),
    Case("firmata", {"pins": [7, 2, 9]}),
    Case("labjack", {"model": "T7", "pins": [8, 9, 10]}, answers=False),
    Case("magstim", pulse=None),
    Case("mmbts", {"mode": "pulse"}, answers=False),
    Case("mmbts", {"mode": "simple"}, answers=False),
    Case("nidaq", {"lines": 8}, answers=False),
    Case("nidaq", {"lines": 1, "analogue": True}, pulse=Pulse((1,), 0.008), answers=False),
    Case("parallel", answers=False),
    Case("pulsepal"),
    Case("rehamove3", pulse=Pulse((2,), 0.0002, level=-0.0075)),
    Case("rigbox"),
    Case("rigbox", in_simavr=True),
    Case("triggerbox", answers=False),
]
