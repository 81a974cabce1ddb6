"""Runs a device in a process of its own, and watches it."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from rigctl.errors import Failure
from rigctl.stimulation.messages import Beat, Pressed
from rigctl.system import Pipe, SharedFlag, spawn

INSTALL = 'Install it with pip install ".[psychopy]" in the source folder, under Python 3.11 or 3.12'
_TIME_TO_OPEN = 90.0  # PsychoPy's first import compiles it, and lists the fonts
_TIME_TO_ANSWER = 5.0
_TIME_TO_CLOSE = 2.0


class Device(Protocol):
    def apply(self, wish: Any) -> None: ...

    def turn(self) -> list[Pressed]:
        """Works, or waits, for a moment."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class _Fault:
    text: str


class Worker:
    """The session's end. A press of a key in `flags` sets its flag, without waiting for the session."""

    def __init__(
        self, what: str, open_device: Callable[[], Device], flags: dict[int, SharedFlag] | None = None
    ) -> None:
        self._what = what
        self._process, self._pipe = spawn(_serve, what, open_device, flags or {}, name=what)
        self._fault: str | None = None
        self._beat_sent: float | None = None
        self.ready = False

    def send(self, wish: object) -> None:
        with contextlib.suppress(OSError):  # the next `receive` says what became of it
            self._pipe.send(wish)

    def receive(self) -> list[Pressed]:
        presses: list[Pressed] = []
        try:
            while not self._fault and self._pipe.poll():
                match self._pipe.recv():
                    case Pressed() as press:
                        presses.append(press)
                    case Beat():
                        self.ready, self._beat_sent = True, None
                    case _Fault(text):
                        self._fault = text
        except (EOFError, OSError):
            self._fault = f"The process of {self._what} died. Check its device and driver, and start again."
        self._watch()
        if self._fault:
            raise Failure(self._fault)
        return presses

    def close(self) -> None:
        self.send(None)
        threading.Thread(target=self._reap).start()

    def _watch(self) -> None:
        # It only ever answers: unasked beats would fill the pipe, and stall it, while nobody polls.
        patience = _TIME_TO_ANSWER if self.ready else _TIME_TO_OPEN
        if self._beat_sent is None:
            self._beat_sent = time.perf_counter()
            self.send(Beat())
        elif not self._fault and time.perf_counter() - self._beat_sent > patience:
            self._fault = (
                f"The process of {self._what} has not answered for {patience:g} s. "
                "Check its device and driver, close other programs, and start again."
            )

    def _reap(self) -> None:
        self._process.join(_TIME_TO_CLOSE)
        self._process.kill()
        self._process.join()


def _serve(pipe: Pipe, what: str, open_device: Callable[[], Device], flags: dict[int, SharedFlag]) -> None:
    # PsychoPy and the audio libraries chatter, and the terminal belongs to the operator's dashboard.
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    try:
        with contextlib.closing(open_device()) as device:
            _work(pipe, device, flags)
    except Failure as failure:
        pipe.send(_Fault(str(failure)))
    except ImportError as error:
        pipe.send(_Fault(f"PsychoPy is missing or incomplete ({error}). {INSTALL}."))
    except Exception as error:
        pipe.send(_Fault(f"The process of {what} failed: {error!r}. Check its device and driver."))


def _work(pipe: Pipe, device: Device, flags: dict[int, SharedFlag]) -> None:
    """Ends when told to, and by an error on the pipe when the session has died."""
    while True:
        for press in device.turn():
            if press.key in flags:
                flags[press.key].set()
            pipe.send(press)
        while pipe.poll():
            match pipe.recv():
                case None:
                    return
                case Beat() as beat:
                    pipe.send(beat)
                case wish:
                    device.apply(wish)
