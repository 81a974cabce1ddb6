"""The byte pipe between a driver and its device."""

from dataclasses import dataclass
from typing import Protocol

import serial

from .errors import DeviceError

_WRITE_TIMEOUT = 0.05


class Port(Protocol):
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


class SerialPort:
    """A serial port, held exclusively."""

    def __init__(self, address: str, link: Link) -> None:
        self._address = address
        try:
            self._serial = serial.serial_for_url(
                address,
                baudrate=link.baud,
                stopbits=link.stop_bits,
                rtscts=link.rtscts,
                timeout=0,
                write_timeout=_WRITE_TIMEOUT,
                exclusive=True,
            )
        except (OSError, ValueError) as error:
            raise DeviceError(f"cannot open {address}: {error}") from error

    def write(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except OSError as error:
            raise DeviceError(f"cannot write to {self._address}: {error}") from error

    def read(self) -> bytes:
        try:
            return self._serial.read(4096)
        except OSError as error:
            raise DeviceError(f"cannot read from {self._address}: {error}") from error

    def close(self) -> None:
        self._serial.close()
