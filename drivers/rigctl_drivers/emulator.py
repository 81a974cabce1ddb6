"""What every emulator is: a device's state, moved by bytes and by time. No I/O."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from .clock import Clock
from .errors import DeviceError

HIGH = 5.0


class Change(NamedTuple):
    """An output took a new level: volts, or amperes on a current source."""

    time: float
    line: int
    level: float


class Emulator(ABC):
    # A silent device takes no command and sends nothing, but ends the pulses that it times itself.
    faults: ClassVar[tuple[str, ...]] = ("silent",)

    def __init__(self, lines: int) -> None:
        self.levels = dict.fromkeys(range(1, lines + 1), 0.0)
        self.changes: list[Change] = []
        self.armed = False
        self.failures: set[str] = set()
        self._due: list[Change] = []
        self._outbox: list[tuple[float, bytes]] = []
        self._stalled_until = -math.inf
        self._held_back = b""

    @abstractmethod
    def take(self, byte: int, now: float) -> bytes:
        """Act on one byte from the host, and return any immediate reply."""

    @property
    def at_rest(self) -> bool:
        return not (self.armed or any(self.levels.values()))

    def fail(self, fault: str) -> None:
        if fault not in self.faults:
            raise ValueError(f"{type(self).__name__} has no fault {fault!r}; it has {', '.join(self.faults)}")
        self.failures.add(fault)

    def stall(self, until: float) -> None:
        """Take no bytes and send none until then, as in a USB hiccup. What has queued is taken at once."""
        self._stalled_until = until

    def press(self, key: int, now: float) -> None:
        raise ValueError(f"{type(self).__name__} has no buttons")

    def receive(self, data: bytes, now: float) -> bytes:
        """Let time pass until `now`, then take `data`, which may be empty. Returns the device's bytes."""
        if now < self._stalled_until:
            self._held_back += data
            self.advance(now)
            return b""
        if self._held_back:
            held_back, self._held_back = self._held_back, b""
            self._take_all(held_back, self._stalled_until)
        self._take_all(data, now)
        if "silent" in self.failures:
            return b""
        self._outbox.sort(key=lambda message: message[0])
        said = b"".join(message for at, message in self._outbox if at <= now)
        self._outbox = [(at, message) for at, message in self._outbox if at > now]
        return said

    def _take_all(self, data: bytes, now: float) -> None:
        self.advance(now)
        if "silent" not in self.failures:
            for byte in data:
                self.say(self.take(byte, now), now)
                self.advance(now)

    def advance(self, now: float) -> None:
        """Let time pass. A device with time-outs extends this."""
        self._due.sort(key=lambda change: change.time)
        while self._due and self._due[0].time <= now:
            change = self._due.pop(0)
            if self.levels[change.line] != change.level:
                self.levels[change.line] = change.level
                self.changes.append(change)

    def say(self, message: bytes, at: float) -> None:
        if message:
            self._outbox.append((at, message))

    def set_level(self, line: int, level: float, at: float) -> None:
        self._due.append(Change(at, line, level))

    def set_mask(self, mask: int, at: float) -> None:
        for line in self.levels:
            self.set_level(line, HIGH if mask >> (line - 1) & 1 else 0.0, at)

    def cancel(self) -> None:
        """Forget every change still to come."""
        self._due.clear()


class EmulatedPort:
    """A port wired straight to an emulator, for use with a virtual clock."""

    def __init__(self, emulator: Emulator, clock: Clock) -> None:
        self._emulator = emulator
        self._clock = clock
        self._unread = b""
        self._plugged = True

    def write(self, data: bytes) -> None:
        if not self._plugged:
            raise DeviceError("the emulated device is unplugged")
        self._unread += self._emulator.receive(data, self._clock.now())

    def read(self) -> bytes:
        self.write(b"")
        data, self._unread = self._unread, b""
        return data

    @property
    def unsent(self) -> int:
        stalled = self._clock.now() < self._emulator._stalled_until
        return len(self._emulator._held_back) if stalled else 0

    def unplug(self) -> None:
        self._plugged = False

    def close(self) -> None:
        """There is nothing to release."""
