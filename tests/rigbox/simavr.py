"""The firmware that `rigctl new firmware` writes, compiled, and run in simavr behind an emulator's face."""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
import weakref
from pathlib import Path

import pytest

from rigctl_drivers.emulator import HIGH, Change, Emulator
from tests.support.commands import rigctl

HERTZ = 16_000_000
WARNINGS = ["-Wall", "-Wextra", "-Wshadow", "-Wpedantic", "-Werror"]
_folder = tempfile.TemporaryDirectory()


def require(*needs):
    """Programs by name, and files by path. `.ci/run` makes the lack of one a failure."""
    if missing := [need for need in needs if not (shutil.which(need) or Path(need).exists())]:
        why = f"the firmware's tests need {', '.join(missing)}; .ci/run lists the packages"
        (pytest.fail if os.environ.get("RIGCTL_REQUIRE_FIRMWARE") else pytest.skip)(why)


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@functools.cache
def sketch():
    folder = Path(_folder.name, "rigbox")
    assert rigctl("new", "firmware", folder).status == 0
    return folder


@functools.cache
def bare_build():
    require("avr-g++")
    binary = Path(_folder.name, "firmware.elf")
    run(
        "avr-g++",
        "-mmcu=atmega2560",
        "-std=gnu++11",
        "-Os",
        *WARNINGS,
        sketch() / "firmware.cpp",
        "-o",
        binary,
    )
    return binary


@functools.cache
def arduino_build():
    require("arduino-builder", hardware := "/usr/share/arduino/hardware")
    (out := Path(_folder.name, "arduino")).mkdir()
    places = ["-hardware", hardware, "-hardware", "/usr/share/arduino-builder", "-tools", "/usr/bin"]
    # Debian's compiler lacks a constant that Debian's own Arduino core uses.
    board = ["-fqbn", "arduino:avr:mega:cpu=atmega2560", "-prefs", "build.extra_flags=-DDECIMAL_DIG=9"]
    run("arduino-builder", *places, *board, "-build-path", out, sketch() / "rigbox.ino")
    return out / "rigbox.ino.elf"


class _Event(ctypes.Structure):
    _fields_ = [(name, ctypes.c_uint64) for name in ("cycle", "is_byte", "value")]


@functools.cache
def _library():
    require("gcc", "/usr/include/simavr/sim_avr.h")
    path = Path(_folder.name, "mega.so")
    run("gcc", "-O2", "-shared", "-fPIC", Path(__file__).with_name("mega.c"), "-lsimavr", "-o", path)
    library = ctypes.CDLL(str(path))
    library.mega_open.restype = ctypes.c_void_p
    library.mega_log.restype = ctypes.POINTER(_Event)
    library.mega_cycle.restype, library.mega_peek.restype = ctypes.c_uint64, ctypes.c_uint8
    return library


@functools.cache
def _address_of(binary, name):
    symbols = (line.split() for line in run("avr-nm", "-C", binary).splitlines())
    return next(int(words[0], 16) & 0xFFFF for words in symbols if words[-1].partition(".")[0] == name)


class Firmware(Emulator):
    """The host's time is the board's count of cycles, at `speed` times its nominal rate."""

    faults = ("silent", "stop-loop", "hang", "restart")

    def __init__(self, speed=0.998, build=bare_build):
        super().__init__(24)
        binary, self._avr = build(), _library()
        self._mega = ctypes.c_void_p(self._avr.mega_open(str(binary).encode()))
        weakref.finalize(self, self._avr.mega_close, self._mega)
        self._log, self._armed_at = self._avr.mega_log(self._mega), _address_of(binary, "is_armed")
        self._rate, self._zero, self._cycle = HERTZ * speed, None, 0
        self._mask, self._is_open, self._pressed, self._contacts = 0, False, 0, []
        self.hangs_with_interrupts = True
        self.pins = []  # the cycle of every change, and the mask from then on

    def take(self, byte, now):
        self._avr.mega_feed(self._mega, byte)
        return b""

    def press(self, key, now):
        self.contact(key, now, True)
        self.contact(key, now + 0.1, False)

    def contact(self, key, time, is_closed):
        self._contacts = sorted([*self._contacts, (time, key, is_closed)])

    def advance(self, now):
        self._zero = now if self._zero is None else self._zero
        if self.failures or self._is_open:
            self._suffer()
        while self._contacts and self._contacts[0][0] <= now:
            time, key, is_closed = self._contacts.pop(0)
            self._run(time)
            self._pressed = self._pressed & ~(1 << key - 1) | is_closed << key - 1
            self._avr.mega_set_inputs(self._mega, self._is_open, self._pressed)
        self._run(now)

    def time_of(self, cycle):
        return self._zero + cycle / self._rate

    def _suffer(self):
        self._is_open = "stop-loop" in self.failures
        self._avr.mega_set_inputs(self._mega, self._is_open, self._pressed)
        if "restart" in self.failures:
            self._avr.mega_reset(self._mega)
        if "hang" in self.failures:
            self._avr.mega_hang(self._mega, self.hangs_with_interrupts)
        self.failures -= {"restart", "hang"}

    def _run(self, time):
        until = round((time - self._zero) * self._rate)
        while self._cycle < until:
            said = bytearray()
            for event in self._log[: self._avr.mega_run(self._mega, ctypes.c_uint64(until))]:
                if event.is_byte:
                    said.append(event.value)
                else:
                    self._note(event.cycle, event.value)
            self.say(bytes(said), time)
            self._cycle = self._avr.mega_cycle(self._mega)
            self.armed = bool(self._avr.mega_peek(self._mega, self._armed_at))

    def _note(self, cycle, mask):
        self.pins.append((cycle, mask))
        for line in self.levels:
            if (mask ^ self._mask) >> line - 1 & 1:
                self.levels[line] = HIGH * (mask >> line - 1 & 1)
                self.changes.append(Change(self.time_of(cycle), line, self.levels[line]))
        self._mask = mask
