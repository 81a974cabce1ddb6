"""A PC's parallel port: a register sets eight lines, which hold."""

import contextlib
import ctypes
import os
import re
import struct
import sys
from typing import Any

from .. import system
from ..errors import DeviceError
from ..port import Link, Port, is_emulated, open_port
from .byte_boxes import TriggerBox

PPEXCL = 0x708F
PPCLAIM = 0x708B
PPDATADIR = 0x40047090
PPWDATA = 0x40017086


class LinuxPort:
    """Through ppdev. Closing the descriptor releases the claim, even when the process is killed."""

    def __init__(self, path: str) -> None:
        self._path = path
        with contextlib.ExitStack() as opened:
            try:
                self._descriptor = os.open(path, os.O_RDWR)
                opened.callback(os.close, self._descriptor)
                system.ioctl(self._descriptor, PPEXCL)
                system.ioctl(self._descriptor, PPCLAIM)
                # Zero first, or driving the pins would put out whatever the register holds.
                system.ioctl(self._descriptor, PPWDATA, b"\x00")
                system.ioctl(self._descriptor, PPDATADIR, struct.pack("i", 0))
            except OSError as error:
                raise DeviceError(
                    f"cannot open {path}: {error}. Load the module ppdev, unload lp, "
                    "and check that you may use the port and that no other program does"
                ) from error
            self._opened = opened.pop_all()

    def write(self, data: bytes) -> None:
        try:
            system.ioctl(self._descriptor, PPWDATA, data)
        except OSError as error:
            raise DeviceError(f"cannot write to {self._path}: {error}") from error

    def read(self) -> bytes:
        return b""

    def close(self) -> None:
        self._opened.close()


def load_inpout() -> Any:
    if sys.platform == "win32":
        return ctypes.WinDLL("inpoutx64" if sys.maxsize > 2**32 else "inpout32")
    raise OSError("a base address works only on Windows; on Linux give a path such as /dev/parport0")


class WindowsPort:
    """Through InpOut, which writes to any address and reports nothing."""

    def __init__(self, base: int) -> None:
        self._base = base
        with contextlib.ExitStack() as opened:
            try:
                opened.enter_context(system.claim(f"parallel-{base:x}"))
                inpout = load_inpout()
            except OSError as error:
                raise DeviceError(f"cannot open the parallel port at {base:#x}: {error}") from error
            self._out, self._in = inpout.Out32, inpout.Inp32
            self.write(b"\x00")
            self._out(base + 0x402, self._in(base + 0x402) & 0x1F | 0x20)  # byte mode
            self._out(base + 2, self._in(base + 2) & 0xDF)  # drive the pins
            if self._in(base) & 0xFF:  # where there is no port, every bit reads 1
                raise DeviceError(f"no parallel port answers at {base:#x}: look it up in Device Manager")
            self._opened = opened.pop_all()

    def write(self, data: bytes) -> None:
        self._out(self._base, data[0])

    def read(self) -> bytes:
        return b""

    def close(self) -> None:
        self._opened.close()


class Parallel(TriggerBox):
    """A byte sets the lines as on a TriggerBox. Only the way there differs."""

    link = Link(baud=115_200)  # to an emulator

    def open(self, address: str) -> Port:
        if is_emulated(address):
            return open_port(address, self.link)
        if re.fullmatch(r"/dev/parport\d+", address):
            return LinuxPort(address)
        # Addresses below 0x100 belong to the motherboard.
        if re.fullmatch(r"0x0*[1-9a-f][0-9a-f]{2,3}", address, re.IGNORECASE):
            return WindowsPort(int(address, 16))
        raise DeviceError(f"{address} is no parallel port: give /dev/parport0 on Linux, or 0x378 on Windows")
