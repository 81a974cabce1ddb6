"""What every driver is."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import ClassVar, Self

from .clock import Clock, SystemClock
from .emulator import Emulator
from .errors import DeviceError
from .port import Link, Port, SerialPort
from .pulses import Capabilities, Pulse, Write


class Driver(ABC):
    """One device. Building it opens nothing, and connecting delivers nothing."""

    link: ClassVar[Link]
    capabilities: Capabilities

    def __init__(self, port: str | Port, *, clock: Clock | None = None) -> None:
        self.clock = clock or SystemClock()
        self._target = port
        self._port: Port | None = None

    @abstractmethod
    def emulator(self) -> Emulator:
        """A stand-in for this device."""

    @abstractmethod
    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        """The timed writes that give these pulses. No I/O."""

    @abstractmethod
    def make_safe(self) -> None:
        """Bring every output to rest, whatever state the device is in."""

    def script(self, pulses: Sequence[Pulse]) -> list[Write]:
        """`encode`, after refusing what the device cannot do."""
        for pulse in pulses:
            self.capabilities.check(pulse)
        return self.encode(pulses)

    def connect(self) -> None:
        self._port = SerialPort(self._target, self.link) if isinstance(self._target, str) else self._target
        try:
            self.make_safe()
        except BaseException:
            self._release()
            raise

    @property
    def port(self) -> Port:
        if self._port is None:
            raise DeviceError("the device is not connected: call connect(), or use it in a with block")
        return self._port

    def poll(self) -> None:
        """Look after the device between pulses. Raises `DeviceError` if it is gone or at fault."""
        self.port.read()

    def pulse(self, lines: Collection[int], duration: float) -> None:
        """Raise these lines for `duration` seconds, and return when they are low again."""
        script = self.script([Pulse(lines=tuple(lines), duration=duration)])
        start = self.clock.now()
        try:
            for at, data in script:
                self.clock.wait_until(start + at)
                self.port.write(data)
            self.clock.wait_until(start + duration)
        except BaseException:
            self.make_safe()
            raise

    def close(self) -> None:
        if self._port is not None:
            try:
                self.make_safe()
            finally:
                self._release()

    def _release(self) -> None:
        port, self._port = self.port, None
        port.close()

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
