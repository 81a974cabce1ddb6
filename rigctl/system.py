"""The one seam for calls that differ between operating systems."""

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Protocol


class Pipe(Protocol):
    def send(self, message: Any, /) -> None: ...

    def recv(self) -> Any: ...

    def poll(self, timeout: float | None = 0.0) -> bool: ...


_STOP_SIGNALS = {
    "SIGINT": "Ctrl-C was pressed",
    "SIGTERM": "rigctl was told to terminate",
    "SIGHUP": "the terminal was closed",
    "SIGQUIT": "rigctl was told to quit",
    "SIGBREAK": "Ctrl-Break was pressed, or the console was closed",
}
_REAL_TIME_PRIORITY = 50


def spawn(target: Callable[..., None], *arguments: object, name: str) -> tuple[BaseProcess, Pipe]:
    """Runs `target(pipe, *arguments)` in a new process, which the terminal's signals do not reach."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_enter, args=(target, theirs, *arguments), name=name, daemon=True)
    process.start()
    theirs.close()
    return process, ours


def _enter(target: Callable[..., None], *arguments: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Neither Ctrl-Z nor closing the console may strike both of two processes that watch each other.
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.FreeConsole()
    else:
        os.setsid()
    target(*arguments)


@contextlib.contextmanager
def stop_signals(handler: Callable[[str], None], *, interrupt: bool = True) -> Iterator[None]:
    """Calls `handler` with the reason, instead of ending the process."""
    names = [name for name in _STOP_SIGNALS if hasattr(signal, name) and (interrupt or name != "SIGINT")]
    reasons = {getattr(signal, name): _STOP_SIGNALS[name] for name in names}
    before = {number: signal.signal(number, lambda n, _: handler(reasons[n])) for number in reasons}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def take_real_time(*, below_stimulation: bool = False) -> str | None:
    """Gives the calling thread real-time priority. Where that is not allowed, returns the cure."""
    if sys.platform == "win32":
        import ctypes

        if below_stimulation:
            return None
        kernel, high_class, time_critical = ctypes.windll.kernel32, 0x80, 15
        this_process, this_thread = ctypes.c_void_p(-1), ctypes.c_void_p(-2)
        if kernel.SetPriorityClass(this_process, high_class) and kernel.SetThreadPriority(
            this_thread, time_critical
        ):
            return None
        return "Run rigctl as an administrator."
    if sys.platform != "linux":
        return "This system does not offer it; Linux does."
    try:
        os.sched_setscheduler(
            0, os.SCHED_FIFO, os.sched_param(1 if below_stimulation else _REAL_TIME_PRIORITY)
        )
    except OSError:
        return 'Add the line "YOUR_USER - rtprio 90" to /etc/security/limits.conf, and log in again.'
    return None


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Raises `BlockingIOError` if another holds it. The system lets go when the holder dies."""
    if sys.platform == "win32":
        import msvcrt

        with (folder / ".lock").open("ab") as file:
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            except PermissionError:
                raise BlockingIOError from None
            yield
    else:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # some network drives have no locks, which must not stop a session
                if isinstance(error, BlockingIOError):
                    raise
            yield
        finally:
            os.close(handle)


def give_way() -> None:
    """Lets recording and stimulation go first."""
    if sys.platform != "win32":
        os.nice(5)


@contextlib.contextmanager
def single_keys() -> Iterator[Callable[[float], str | None]]:
    """Gives a function that waits some seconds for typed characters: None if none came, "" at the end
    of input.
    """
    if sys.platform == "win32":
        import msvcrt
        import time

        def read_console(timeout: float) -> str | None:
            if msvcrt.kbhit():
                return msvcrt.getwch()
            time.sleep(timeout)
            return None

        yield read_console
    else:
        import select
        import termios
        import tty

        def read_terminal(timeout: float) -> str | None:
            try:
                ready, _, _ = select.select([terminal], [], [], timeout)
                return os.read(terminal, 64).decode(errors="ignore") if ready else None
            except OSError:
                return ""

        terminal = sys.stdin.fileno()
        before = termios.tcgetattr(terminal)
        tty.setcbreak(terminal)
        try:
            yield read_terminal
        finally:
            with contextlib.suppress(termios.error):
                termios.tcsetattr(terminal, termios.TCSANOW, before)
