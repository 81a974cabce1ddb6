"""National Instruments' DAQ devices, through NI-DAQmx: digital lines that hold, or one analogue output."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, ClassVar

from ..driver import Option, is_flag, is_whole
from ..emulator import HIGH
from ..errors import DeviceError, Unsupported
from ..pulses import Capabilities, Levels, Pulse, Write, check_gaps
from .vendor_library import LibraryDriver, LibraryPort, command, load

_WATCHDOG = 1.0
_SAMPLE_RATE = 100_000.0
_LOADING = 0.01
_VOLTS = Levels("V", 10.0, 20 / 65536)


class _DigitalPort(LibraryPort):
    def __init__(self, address: str, count: int, wants_watchdog: bool) -> None:
        self._count, self._wants_watchdog = count, wants_watchdog
        self._watchdog: Any = None
        self._is_watched = False
        super().__init__(address)

    def open(self, opened: contextlib.ExitStack) -> None:
        daq = load("nidaqmx", "nidaq")
        self._task = daq.Task()
        opened.callback(self._task.close)
        grouping = daq.constants.LineGrouping.CHAN_PER_LINE
        self._task.do_channels.add_do_chan(self._address, line_grouping=grouping)
        if (found := self._task.number_of_channels) != self._count:
            raise DeviceError(f"it has {found} lines, and the option lines says {self._count}")
        if len(devices := self._task.devices) != 1:
            raise DeviceError("its lines are on several devices, so give each an entry of its own")
        if self._wants_watchdog:
            self._open_watchdog(daq, devices[0].name, opened)
        self._task.start()
        self.lines(0)
        self.identity = f"NI {devices[0].product_type}, with{'' if self._watchdog else 'out'} a watchdog"

    def _open_watchdog(self, daq: Any, device: str, opened: contextlib.ExitStack) -> None:
        try:
            watchdog = load("nidaqmx.system.watchdog", "nidaq").WatchdogTask(device, timeout=_WATCHDOG)
            opened.callback(watchdog.close)
            low = load("nidaqmx.types", "nidaq").DOExpirationState(self._address, daq.constants.Level.LOW)
            watchdog.cfg_watchdog_do_expir_states([low])
            watchdog.clear_expiration()  # one that a dead host left would lock the lines
            watchdog.start()
            watchdog.stop()
            self._watchdog = watchdog
        except daq.DaqError as error:
            if error.error_code != daq.error_codes.DAQmxErrors.WATCHDOG_TIMER_NOT_SUPPORTED:
                raise

    def lines(self, mask: float) -> None:
        self._task.write([bool(int(mask) >> bit & 1) for bit in range(self._count)], timeout=0.5)

    def watch(self) -> None:
        if self._watchdog and not self._is_watched:
            self._watchdog.start()
            self._is_watched = True

    def alive(self) -> None:
        if self._is_watched:
            self._watchdog.reset_timer()  # which fails once it has expired

    def rest(self) -> None:
        if self._is_watched and self._watchdog.expired:
            self._watchdog.clear_expiration()
        self.lines(0)
        if self._is_watched:
            self._watchdog.stop()
            self._is_watched = False


class _AnaloguePort(LibraryPort):
    """A pulse is a buffer that ends at 0 V, played by the device's own clock."""

    def open(self, opened: contextlib.ExitStack) -> None:
        self._daq = load("nidaqmx", "nidaq")
        self._task = self._daq.Task()
        opened.callback(self._task.close)
        self._task.ao_channels.add_ao_voltage_chan(self._address, min_val=-_VOLTS.most, max_val=_VOLTS.most)
        if self._task.number_of_channels != 1:
            raise DeviceError("name one analogue output, as in Dev1/ao0")
        self._is_playing = False
        self.rest()
        self.identity = f"NI {self._task.devices[0].product_type}"

    def load(self, volts: float, seconds: float) -> None:
        self._finish()  # a task that is stopped early holds its last voltage
        samples = [volts] * round(seconds * _SAMPLE_RATE) + [0.0, 0.0]
        self._task.timing.cfg_samp_clk_timing(_SAMPLE_RATE, samps_per_chan=len(samples))
        if not math.isclose(rate := self._task.timing.samp_clk_rate, _SAMPLE_RATE, rel_tol=1e-3):
            raise DeviceError(f"its outputs run at {rate:g} Hz, and a pulse needs {_SAMPLE_RATE:g} Hz")
        self._task.out_stream.output_buf_size = len(samples)
        self._task.write(samples, auto_start=False, timeout=0.5)
        self._task.control(self._daq.constants.TaskMode.TASK_COMMIT)

    def fire(self) -> None:
        self._task.start()
        self._is_playing = True

    def watch(self) -> None:
        """Its pulses end by themselves."""

    def alive(self) -> None:
        if self._is_playing:
            self._task.is_task_done()  # which raises any fault

    def rest(self) -> None:
        with contextlib.suppress(self._daq.DaqError):
            self._finish()  # within 10 ms, where stopping it would hold the pulse's voltage for longer
        self._task.stop()
        self._is_playing = False
        self.load(0.0, 0.0)
        self.fire()
        self._finish()

    def _finish(self) -> None:
        if self._is_playing:
            self._task.wait_until_done(timeout=0.5)
            self._task.stop()
            self._is_playing = False


class NIDAQ(LibraryDriver):
    """`port` names the lines as NI does: `Dev1/port0/line0:7`, or with `analogue=True`, `Dev1/ao0`."""

    watchdog = _WATCHDOG
    if_host_dies = "A high line falls after 1 s if the device has a watchdog, and else stays high."
    options: ClassVar = {
        "lines": Option("how many the port names, 1 to 32", lambda n: is_whole(n) and 1 <= n <= 32),
        "analogue": Option("true or false", is_flag, default=False),
        "watchdog": Option("true or false", is_flag, default=True),
    }

    def configure(self) -> None:
        super().configure()
        if not self.settings["analogue"]:
            self.capabilities = Capabilities(lines=self.settings["lines"])
        elif self.settings["lines"] == 1:
            step = 1 / _SAMPLE_RATE
            self.capabilities = Capabilities(
                lines=1,
                shortest_pulse=step,
                longest_pulse=0.01,
                time_step=step,
                self_clearing=True,
                levels=_VOLTS,
            )
        else:
            raise Unsupported("it drives one analogue output: set lines = 1")

    def open_library(self, address: str) -> LibraryPort:
        if self.settings["analogue"]:
            return _AnaloguePort(address)
        return _DigitalPort(address, self.settings["lines"], self.settings["watchdog"])

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        if not self.settings["analogue"]:
            return super().encode(pulses)
        check_gaps(pulses, _LOADING + 0.002)
        writes = []
        for pulse in pulses:
            volts = _VOLTS.floor(HIGH if pulse.level is None else pulse.level)
            writes.append(Write(round(pulse.at - _LOADING, 9), command("load", volts, pulse.duration)))
            writes.append(Write(pulse.at, command("fire")))
        return writes
