"""LabJack's digital lines, which hold: the T series through LJM, and the U3 through LabJackPython."""

import contextlib
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ..driver import Option, is_flag, is_whole
from ..errors import DeviceError, Unsupported
from ..pulses import Capabilities, lines_of
from .vendor_library import LibraryDriver, LibraryPort, load

_WATCHDOG = 2  # whole seconds, and longer than any pulse
_PINS = {"U3": range(20), "T4": range(4, 20), "T7": range(23), "T8": range(20)}
_ALL_PINS = (1 << 23) - 1


class _LabJackPort(LibraryPort):
    def __init__(self, serial: str, model: str, pins: Sequence[int], wants_watchdog: bool) -> None:
        if not serial.isdecimal():  # LJM would take a name or an address, and look for it on the network
            raise DeviceError(f"{serial} is no LabJack's serial number: give the digits on its label")
        self._model, self._pins, self._wants_watchdog = model, pins, wants_watchdog
        self._ours = sum(1 << pin for pin in pins)
        self.identity = f"LabJack {model} {serial}"
        super().__init__(serial)

    def lines(self, mask: float) -> None:
        self.set_pins(sum(1 << self._pins[line - 1] for line in lines_of(int(mask))))

    @abstractmethod
    def set_pins(self, state: int) -> None: ...

    def watch(self) -> None:
        """Its watchdog is set in flash, and always runs."""

    def rest(self) -> None:
        self.set_pins(0)


class _TSeriesPort(_LabJackPort):
    def open(self, opened: contextlib.ExitStack) -> None:
        self._ljm = ljm = load("labjack.ljm", "labjack")
        self._handle = ljm.openS(self._model, "USB", self._address)
        opened.callback(ljm.close, self._handle)
        others = _ALL_PINS & ~self._ours
        digital = {"DIO_ANALOG_ENABLE": 0} if self._model == "T4" else {}
        self._write({"DIO_INHIBIT": others, **digital, "DIO_STATE": 0, "DIO_DIRECTION": self._ours})
        wanted = {
            "WATCHDOG_TIMEOUT_S_DEFAULT": _WATCHDOG,
            "WATCHDOG_STRICT_ENABLE_DEFAULT": 0,
            "WATCHDOG_RESET_ENABLE_DEFAULT": 0,  # a reset would leave the lines pulled up
            "WATCHDOG_DIO_ENABLE_DEFAULT": 1,
            "WATCHDOG_DIO_STATE_DEFAULT": 0,
            "WATCHDOG_DIO_DIRECTION_DEFAULT": self._ours,
            "WATCHDOG_DIO_INHIBIT_DEFAULT": others,
            "WATCHDOG_ENABLE_DEFAULT": 1,
        }
        # Only if it differs, since flash wears.
        if self._wants_watchdog and ljm.eReadNames(self._handle, len(wanted), [*wanted]) != [
            *wanted.values()
        ]:
            self._write({"WATCHDOG_ENABLE_DEFAULT": 0})
            self._write(wanted)

    def set_pins(self, state: int) -> None:
        self._ljm.eWriteName(self._handle, "DIO_STATE", state)

    def alive(self) -> None:
        self._ljm.eReadName(self._handle, "SERIAL_NUMBER")

    def _write(self, values: dict[str, int]) -> None:
        self._ljm.eWriteNames(self._handle, len(values), [*values], [*values.values()])


class _U3Port(_LabJackPort):
    def open(self, opened: contextlib.ExitStack) -> None:
        self._u3 = load("u3", "labjack")
        self._device = device = self._u3.U3(autoOpen=False)
        device.open(firstFound=False, serial=int(self._address))
        opened.callback(device.close)
        if device.isHV and min(self._pins) < 4:
            raise DeviceError("pins 0 to 3 of a U3-HV are analogue inputs, so use others")
        was = device.configIO()
        device.configIO(
            FIOAnalog=was["FIOAnalog"] & ~self._ours, EIOAnalog=was["EIOAnalog"] & ~self._ours >> 8
        )
        self.set_pins(0)
        # It can lower only one pin, and its library can name only the first sixteen.
        if self._wants_watchdog and self._pins[0] < 16:
            wanted = {"ResetOnTimeout": False, "SetDIOStateOnTimeout": True, "DIOState": 0}
            wanted["DIONumber"] = self._pins[0]
            stored = device.watchdog(onlyRead=True)
            if stored != stored | wanted | {"TimeoutPeriod": (_WATCHDOG,)}:
                device.watchdog(TimeoutPeriod=_WATCHDOG, **wanted)

    def set_pins(self, state: int) -> None:
        ports = [list(bits.to_bytes(3, "little")) for bits in (state, self._ours)]
        self._device.getFeedback(self._u3.PortStateWrite(*ports))

    def alive(self) -> None:
        self._device.getFeedback(self._u3.PortStateRead())


def _are_pins(pins: object) -> bool:
    return isinstance(pins, list | tuple) and all(map(is_whole, pins)) and 0 < len(set(pins)) == len(pins)


class LabJack(LibraryDriver):
    """`port` is the serial number of a device on USB. Line 1 is the first of `pins`."""

    watchdog = _WATCHDOG
    if_host_dies = "The watchdog lowers the lines after 2 s, but on a U3 only the first."
    options: ClassVar = {
        "model": Option('"U3", "T4", "T7" or "T8"', lambda model: str(model).upper() in _PINS),
        "pins": Option("a list of different DIO numbers, such as [8, 9] for EIO0 and EIO1", _are_pins),
        "watchdog": Option("true or false", is_flag, default=True),
    }

    def configure(self) -> None:
        super().configure()
        self._model = self.settings["model"].upper()
        own = _PINS[self._model]
        for pin in self.settings["pins"]:
            if pin not in own:
                raise Unsupported(
                    f"a {self._model} has the digital pins {own[0]} to {own[-1]}, and no pin {pin}"
                )
        self.capabilities = Capabilities(lines=len(self.settings["pins"]), longest_pulse=1.0)

    def open_library(self, address: str) -> LibraryPort:
        kind = _U3Port if self._model == "U3" else _TSeriesPort
        return kind(address, self._model, self.settings["pins"], self.settings["watchdog"])
