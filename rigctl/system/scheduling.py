"""Priority, clocks and sleep."""

import contextlib
import ctypes
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

_REAL_TIME_PRIORITY = 50
_THIS_PROCESS, _THIS_THREAD = ctypes.c_void_p(-1), ctypes.c_void_p(-2)  # on Windows


def take_real_time(*, below_stimulation: bool = False) -> str | None:
    """Gives the calling thread real-time priority. Where that is not allowed, returns the cure."""
    if sys.platform == "win32":
        kernel, high_class, time_critical = ctypes.windll.kernel32, 0x80, 15
        # Or a process with no window may get slow cores and coarse timers. Windows 10 knows only the first.
        power_throttling, version, speed, timers = 4, 1, 0x1, 0x4
        for controlled in (speed, speed | timers):
            switched_off = (ctypes.c_uint32 * 3)(version, controlled, 0)
            kernel.SetProcessInformation(
                _THIS_PROCESS, power_throttling, switched_off, ctypes.sizeof(switched_off)
            )
        if below_stimulation:
            return None
        if kernel.SetPriorityClass(_THIS_PROCESS, high_class) and kernel.SetThreadPriority(
            _THIS_THREAD, time_critical
        ):
            return None
        return "Run rigctl as an administrator."
    if sys.platform != "linux":
        return "rigctl can get it only on Linux and Windows."
    try:
        os.sched_setscheduler(
            0, os.SCHED_FIFO, os.sched_param(1 if below_stimulation else _REAL_TIME_PRIORITY)
        )
    except OSError:
        return 'Add the line "YOUR_USER - rtprio 90" to /etc/security/limits.conf, and log in again.'
    return None


def uptime() -> float:
    """Seconds on a steady clock that runs on while the computer sleeps, as `perf_counter` may not."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.perf_counter()


def lead_of(clock: Callable[[], float], tries: int) -> float:
    """How far another clock is ahead of `time.perf_counter`, by the quickest of several readings."""
    readings = [(time.perf_counter(), clock(), time.perf_counter()) for _ in range(tries)]
    before, theirs, after = min(readings, key=lambda times: times[2] - times[0])
    return float(theirs - (before + after) / 2)


def give_way() -> None:
    """Lets recording and stimulation go first."""
    if sys.platform == "win32":
        below_normal = 0x4000
        ctypes.windll.kernel32.SetPriorityClass(_THIS_PROCESS, below_normal)
    else:
        os.nice(5)


@contextlib.contextmanager
def awake() -> Iterator[None]:
    """Keeps Windows and macOS, and their displays, from sleeping while nobody touches a key."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            continuous, computer, display = 0x80000000, 0x1, 0x2
            require = ctypes.windll.kernel32.SetThreadExecutionState
            require(ctypes.c_uint32(continuous | computer | display))
            stack.callback(require, ctypes.c_uint32(continuous))
        elif sys.platform == "darwin":
            with contextlib.suppress(OSError):
                command = ["caffeinate", "-d", "-i", "-w", str(os.getpid())]  # -w: it ends if we are killed
                stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
        yield
