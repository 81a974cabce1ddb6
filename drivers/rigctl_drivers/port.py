"""The byte pipe between a driver and its device."""

import contextlib
import re
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import serial
from serial.tools.list_ports import comports

from . import system
from .errors import DeviceError

_WRITE_TIMEOUT = 0.05
_LOOPBACK = re.compile(r"socket://127\.0\.0\.1:(\d{1,5})")
_PSEUDO_TERMINAL = re.compile(r"/dev/(pts/|ttys)\d+")
_PORT_NAME = re.compile(r"COM\d+|.*[/\\].*", re.IGNORECASE)


class Port(Protocol):
    """A port may also have `unsent`, the number of bytes that were written and have not left yet."""

    def write(self, data: bytes) -> None:
        """Send all of `data`, or raise `DeviceError`."""

    def read(self) -> bytes:
        """Return what has arrived, without waiting."""

    def close(self) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Link:
    """A device's serial settings."""

    baud: int
    stop_bits: int = 1
    rtscts: bool = False
    rts: bool = True


class PortInfo(NamedTuple):
    address: str
    description: str
    serial_number: str | None


def list_ports() -> list[PortInfo]:
    """The machine's serial ports. None is opened."""
    return [PortInfo(port.device, port.description, port.serial_number) for port in sorted(comports())]


def find_adapter(serial_number: str, ports: Sequence[PortInfo]) -> str:
    """The address of the one port with this USB serial number."""
    found = [port.address for port in ports if port.serial_number == serial_number]
    # Windows gives capitals, and FTDI's driver there adds the letter of the chip's channel.
    spelt = re.compile(f"{re.escape(serial_number.upper())}[A-D]?")
    found = found or [
        port.address
        for port in ports
        if port.address.startswith("COM") and port.serial_number and spelt.fullmatch(port.serial_number)
    ]
    if len(found) > 1:
        raise DeviceError(f"{' and '.join(found)} share the serial number {serial_number}: name one of them")
    if not found:
        seen = ", ".join(f"{port.serial_number} at {port.address}" for port in ports if port.serial_number)
        raise DeviceError(
            f"no USB adapter has the serial number {serial_number} (found: {seen or 'none'}): "
            "plug it in, or give the port's path or COM name"
        )
    return found[0]


def is_emulated(address: str) -> bool:
    """Whether this is the kind of address that an `EmulatorServer` gives."""
    return bool(_LOOPBACK.fullmatch(address) or _PSEUDO_TERMINAL.fullmatch(address))


def open_port(address: str, link: Link) -> Port:
    """Open a path, a COM port, a loopback socket or a USB serial number, exclusively."""
    if loopback := _LOOPBACK.fullmatch(address):
        return SocketPort(int(loopback[1]))
    if "://" in address:
        raise DeviceError(f"cannot open {address}: the only URL allowed is socket://127.0.0.1:PORT")
    return SerialPort(address if _PORT_NAME.fullmatch(address) else find_adapter(address, list_ports()), link)


class NoPort:
    """Stands in while a driver is not connected, so that a write on a deadline needs no check first."""

    def write(self, data: bytes) -> None:
        self.read()

    def read(self) -> bytes:
        raise DeviceError("the device is not connected: call connect(), or use it in a with block")

    def close(self) -> None:
        """There is nothing to release."""


class SerialPort:
    def __init__(self, address: str, link: Link) -> None:
        self._address = address
        self._serial = serial.Serial(
            baudrate=link.baud,
            stopbits=link.stop_bits,
            rtscts=link.rtscts,
            timeout=0,
            write_timeout=_WRITE_TIMEOUT,
            exclusive=True,
        )
        self._serial.port, self._serial.rts = address, link.rts
        try:
            self._serial.open()
            # On a pseudo-terminal the bar would outlive a host that is killed, and shut out its rescuer.
            if not is_emulated(address):
                system.bar_others(self._serial)
        except Exception as error:  # pyserial lets termios.error through, which is no OSError
            self._serial.close()
            cause = error.__context__ or error  # pyserial's own text repeats the address
            raise DeviceError(
                f"cannot open {address}: {getattr(cause, 'strerror', None) or error}. "
                "Check that it is plugged in, that you may use it, "
                "and that no other program does"
            ) from error
        self._write = system.quickest_write(self._serial)

    def write(self, data: bytes) -> None:
        try:
            sent = self._write(data)
        except OSError as error:
            raise DeviceError(f"cannot write to {self._address}: {error}") from error
        if sent != len(data):
            raise DeviceError(f"cannot write to {self._address}: the device has stopped taking bytes")

    def read(self) -> bytes:
        try:
            return self._serial.read(4096)
        except OSError as error:
            raise DeviceError(f"cannot read from {self._address}: {error}") from error

    @property
    def unsent(self) -> int:
        try:
            return self._serial.out_waiting
        except OSError:  # it is gone, which the next read reports
            return 0

    def close(self) -> None:
        self._write = self._serial.write  # which knows that the descriptor is no longer ours
        with contextlib.suppress(OSError):
            self._serial.close()


class SocketPort:
    """pyserial's own `socket://` is not exclusive, holds back small writes, and sleeps when it closes."""

    def __init__(self, number: int) -> None:
        self._address = f"socket://127.0.0.1:{number}"
        with contextlib.ExitStack() as opened:
            try:
                opened.enter_context(system.claim(f"socket-{number}"))
                self._socket = opened.enter_context(socket.create_connection(("127.0.0.1", number), 1.0))
            except (OSError, OverflowError) as error:
                raise DeviceError(f"cannot open {self._address}: {error}") from error
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.setblocking(False)
            self._opened = opened.pop_all()

    def write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError as error:
            raise DeviceError(f"cannot write to {self._address}: {error}") from error

    def read(self) -> bytes:
        try:
            if data := self._socket.recv(4096):
                return data
        except BlockingIOError:
            return b""
        except OSError as error:
            raise DeviceError(f"cannot read from {self._address}: {error}") from error
        raise DeviceError(f"cannot read from {self._address}: the other end has closed")

    def close(self) -> None:
        # Closing with unread input resets the connection, which can lose the last write.
        with contextlib.suppress(DeviceError):
            self.read()
        self._opened.close()
