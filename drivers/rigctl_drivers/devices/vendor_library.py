"""What the drivers over a vendor's library share.

Their writes are short commands in text. A port turns them into the library's calls, and so one emulator
serves them all: it shows what rigctl asks for, and nothing of what the device would do.
"""

import contextlib
import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from ..driver import Driver
from ..emulator import Emulator
from ..errors import DeviceError
from ..port import Link, Port, is_emulated, open_port
from ..pulses import Pulse, Write, edges

_KEEP_ALIVE = 0.1


def command(*words: object) -> bytes:
    return f":{' '.join(map(str, words))}\n".encode()


def load(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DeviceError(f'{error}. Install its library with: pip install "rigctl[{extra}]"') from error


class LibraryPort(ABC):
    """Each command is the method of its name."""

    identity: str

    def __init__(self, address: str) -> None:
        self._address = address
        with self._blaming("open"), contextlib.ExitStack() as opened:
            self.open(opened)
            self._opened = opened.pop_all()

    @abstractmethod
    def open(self, opened: contextlib.ExitStack) -> None:
        """Leaves the outputs low."""

    def write(self, data: bytes) -> None:
        name, *words = data[1:].decode().split()
        with self._blaming("write to"):
            getattr(self, name)(*map(float, words))

    def read(self) -> bytes:
        return b""

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._opened.close()

    @contextlib.contextmanager
    def _blaming(self, act: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # without the vendor's own driver, its library fails in any way at all
            raise DeviceError(f"cannot {act} {self._address}: {' '.join(str(error).split())}") from error


class LibraryDriver(Driver):
    link = Link(baud=2_000_000)  # to an emulator
    watchdog: float  # seconds

    def configure(self) -> None:
        self._tended = -math.inf

    @abstractmethod
    def open_library(self, address: str) -> LibraryPort: ...

    def open(self, address: str) -> Port:
        if is_emulated(address):
            return open_port(address, self.link)
        port = self.open_library(address)
        self.identity = port.identity
        return port

    def emulator(self) -> Emulator:
        return LibraryEmulator(
            self.capabilities.lines, self.watchdog if self.settings["watchdog"] else math.inf
        )

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        return [Write(at, command("lines", mask)) for at, mask in edges(pulses)]

    def preset(self, pulses: Sequence[Pulse]) -> None:
        self.port.write(command("watch"))

    def tend(self) -> None:
        self.port.read()
        if (now := self.clock.now()) - self._tended >= _KEEP_ALIVE:
            self._tended = now
            self.port.write(command("alive"))

    def make_safe(self) -> None:
        self.port.write(command("rest"))


class LibraryEmulator(Emulator):
    def __init__(self, lines: int, watchdog: float) -> None:
        super().__init__(lines)
        self._watchdog, self._expires = watchdog, math.inf
        self._text, self._loaded = b"", (0.0, 0.0)

    def advance(self, now: float) -> None:
        if now >= self._expires:
            self.set_mask(0, self._expires)
            self._expires = math.inf
        super().advance(now)

    def take(self, byte: int, now: float) -> bytes:
        self._text = b"" if byte == ord(":") else self._text + bytes([byte])
        match self._text.split() if byte == ord("\n") else []:
            case [b"lines", mask]:
                self.set_mask(int(mask), now)
            case [b"load", volts, seconds]:
                self._loaded = (float(volts), float(seconds))
            case [b"fire"]:
                self.set_level(1, self._loaded[0], now)
                self.set_level(1, 0.0, now + self._loaded[1])
            case [b"watch"]:
                self._expires = now + self._watchdog
            case [b"alive"] if self._expires < math.inf:
                self._expires = now + self._watchdog
            case [b"rest"]:
                self.cancel()
                self.set_mask(0, now)
                self._expires = math.inf
        return b""
