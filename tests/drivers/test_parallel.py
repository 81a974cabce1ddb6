"""The parallel port, up to the calls that it makes of the system."""

import os
import tempfile
from types import SimpleNamespace

import pytest

from rigctl_drivers import DeviceError, Parallel, system
from rigctl_drivers.clock import VirtualClock
from rigctl_drivers.devices import parallel

EXCLUSIVE, CLAIM, DIRECTION, WRITE = 0x708F, 0x708B, 0x40047090, 0x40017086


@pytest.fixture
def kernel(monkeypatch):
    kernel = SimpleNamespace(calls=[], refused=None)

    def ioctl(descriptor, request, argument=0):
        assert descriptor == 77
        if request == kernel.refused:
            raise OSError("No such device or address")
        kernel.calls.append((request, argument))

    def open_device(*arguments):
        kernel.calls.append(arguments)
        return 77

    fake = SimpleNamespace(O_RDWR=os.O_RDWR, open=open_device, close=lambda _: kernel.calls.append("close"))
    monkeypatch.setattr(parallel, "os", fake)
    monkeypatch.setattr(system, "ioctl", ioctl)
    return kernel


@pytest.fixture
def inpout(monkeypatch, tmp_path):
    registers, writes = {0x378: 0xAA, 0x37A: 0xEC, 0x77A: 0xD5}, []

    def out(address, value):
        writes.append((address, value))
        if address in registers:
            registers[address] = value

    library = SimpleNamespace(Out32=out, Inp32=lambda address: registers.get(address, 0xFF), writes=writes)
    monkeypatch.setattr(parallel, "load_inpout", lambda: library)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return library


def test_linux(kernel):
    with Parallel("/dev/parport0", clock=VirtualClock()) as port:
        port.send_code(3)
    assert kernel.calls == [
        ("/dev/parport0", os.O_RDWR),
        (EXCLUSIVE, 0),
        (CLAIM, 0),
        (WRITE, b"\0"),
        (DIRECTION, bytes(4)),
        *[(WRITE, bytes([mask])) for mask in (0, 3, 0, 0)],
        "close",
    ]


def test_linux_port_in_use(kernel):
    kernel.refused = CLAIM
    with pytest.raises(DeviceError, match="unload lp"):
        Parallel("/dev/parport0").connect()
    assert kernel.calls[1:] == [(EXCLUSIVE, 0), "close"]


def test_linux_port_lost(kernel):
    port = Parallel("/dev/parport0")
    port.connect()
    kernel.refused = WRITE
    with pytest.raises(DeviceError, match="cannot write"):
        port.close()
    assert kernel.calls[-1] == "close"


def test_windows(inpout):
    with Parallel("0x378", clock=VirtualClock()) as port:
        port.send_code(15)
        with pytest.raises(DeviceError, match="another program"):
            Parallel("0x378").connect()
    assert inpout.writes == [(0x378, 0), (0x77A, 0x35), (0x37A, 0xCC), *[(0x378, m) for m in (0, 15, 0, 0)]]
    Parallel("0x378").rescue()


def test_windows_with_no_port_there(inpout):
    with pytest.raises(DeviceError, match="no parallel port answers at 0x278"):
        Parallel("0x278").connect()


@pytest.mark.parametrize("address", ["LPT1", "378", "0x64", "0x0064", "0x10000", "serial-port"])
def test_other_addresses_are_not_opened(address, inpout, kernel):
    with pytest.raises(DeviceError, match="is no parallel port"):
        Parallel(address).connect()
    assert inpout.writes == kernel.calls == []
