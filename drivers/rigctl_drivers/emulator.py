"""What every emulator is: a device's state, moved by bytes and by time. No I/O."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .clock import Clock

HIGH = 5.0


class Change(NamedTuple):
    """An output took a new level: volts, or amperes on a current source."""

    time: float
    line: int
    level: float


class Emulator(ABC):
    def __init__(self, lines: int) -> None:
        self.levels = dict.fromkeys(range(1, lines + 1), 0.0)
        self.changes: list[Change] = []
        self._due: list[Change] = []

    @abstractmethod
    def take(self, byte: int, now: float) -> bytes:
        """Act on one byte from the host, and return any reply."""

    def receive(self, data: bytes, now: float) -> bytes:
        """Let time pass until `now`, then take `data`, which may be empty. Returns the device's bytes."""
        self._settle(now)
        reply = b""
        for byte in data:
            reply += self.take(byte, now)
            self._settle(now)
        return reply

    def set_level(self, line: int, level: float, at: float) -> None:
        self._due.append(Change(at, line, level))

    def set_mask(self, mask: int, at: float) -> None:
        for line in self.levels:
            self.set_level(line, HIGH if mask >> (line - 1) & 1 else 0.0, at)

    def _settle(self, now: float) -> None:
        self._due.sort(key=lambda change: change.time)
        while self._due and self._due[0].time <= now:
            change = self._due.pop(0)
            if self.levels[change.line] != change.level:
                self.levels[change.line] = change.level
                self.changes.append(change)


class EmulatedPort:
    """A port wired straight to an emulator, for use with a virtual clock."""

    def __init__(self, emulator: Emulator, clock: Clock) -> None:
        self._emulator = emulator
        self._clock = clock
        self._unread = b""

    def write(self, data: bytes) -> None:
        self._unread += self._emulator.receive(data, self._clock.now())

    def read(self) -> bytes:
        data, self._unread = self._unread + self._emulator.receive(b"", self._clock.now()), b""
        return data

    def close(self) -> None:
        """There is nothing to release."""
