"""Starting processes, and the signals that end them."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Protocol

_STOP_SIGNALS = {
    "SIGINT": "Ctrl-C was pressed",
    "SIGTERM": "rigctl was told to terminate",
    "SIGHUP": "the terminal was closed",
    "SIGQUIT": "rigctl was told to quit",
    "SIGBREAK": "Ctrl-Break was pressed",  # closing the console sends it too, but leaves no time to act
}


class Pipe(Protocol):
    def send(self, message: Any, /) -> None: ...

    def recv(self) -> Any: ...

    def poll(self, timeout: float | None = 0.0) -> bool: ...


class SharedFlag:
    """Shared with the processes that get it as they are spawned. It has no lock that a crash could hold."""

    def __init__(self) -> None:
        self._value = multiprocessing.get_context("spawn").RawValue(ctypes.c_bool)

    def set(self) -> None:
        self._value.value = True

    def is_set(self) -> bool:
        return bool(self._value.value)


# The matrices are small, and a pool of threads would fight the recorder for the processors.
# MNE would compile for seconds, to save milliseconds.
QUIET_LIBRARIES = {
    **dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1"),
    "MNE_USE_NUMBA": "false",
}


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
        _drop_console_streams()
        ctypes.windll.kernel32.FreeConsole()
    else:
        os.setsid()
    target(*arguments)


def _drop_console_streams() -> None:
    """Without its console, printing would raise, or reach whatever is given the same handle next."""
    nowhere = Path(os.devnull).open("w", encoding="utf-8", errors="replace")  # noqa: SIM115
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        if os.isatty(descriptor):
            os.dup2(nowhere.fileno(), descriptor)
            setattr(sys, name, nowhere)


@contextlib.contextmanager
def stop_signals(handler: Callable[[str], None], *, interrupt: bool = True) -> Iterator[None]:
    """Calls `handler` with the reason, instead of ending the process."""
    names = [name for name in _STOP_SIGNALS if hasattr(signal, name) and (interrupt or name != "SIGINT")]
    if threading.current_thread() is not threading.main_thread():  # no other is ever signalled
        names = []
    reasons = {getattr(signal, name): _STOP_SIGNALS[name] for name in names}
    before = {number: signal.signal(number, lambda n, _: handler(reasons[n])) for number in reasons}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
