"""The session's end of the window. Only its threads touch the pipe, so a frozen window holds up nothing."""

import contextlib
import os
import queue
import sys
import threading
from collections import deque
from multiprocessing.process import BaseProcess
from typing import Self

from rigctl import system
from rigctl.session.control.messages import OperatorRequest, Status

from .updates import Update, WindowGone, WindowOpened

_MOST_UNSENT = 500


def has_display() -> bool:
    if sys.platform in ("win32", "darwin"):
        return True
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


class WindowProxy:
    def __init__(self) -> None:
        self.problem: str | None = None  # why there is no window; None while it opens or is open
        self.process: BaseProcess | None = None
        self._status: Status | None = None
        self._messages: deque[str] = deque(maxlen=_MOST_UNSENT)
        self._requests: queue.SimpleQueue[OperatorRequest] = queue.SimpleQueue()
        # Unlike an Event, it takes no lock that a signal handler's exception could leave held.
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._settled = threading.Event()
        self.present = False

    def wait_until_open(self, timeout: float) -> bool:
        """The one call that waits, for use before a session starts. It returns early if opening fails."""
        self._settled.wait(timeout)
        return self.present

    def show(self, status: Status) -> None:
        self._status = status
        self._wake_sender()

    def say(self, text: str) -> None:
        self._messages.append(text)
        self._wake_sender()

    def requests(self) -> list[OperatorRequest]:
        return [self._requests.get() for _ in range(self._requests.qsize())]

    def __enter__(self) -> Self:
        try:
            self.process, pipe = system.spawn(_serve, name="window")
        except OSError as error:
            self._end(f"The window could not start: {error.strerror}.")
            return self
        threading.Thread(target=self._send, args=(pipe,), name="to the window", daemon=True).start()
        threading.Thread(target=self._listen, args=(pipe,), name="from the window", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._end("The window was closed with the session.")
        if self.process:
            self.process.kill()  # it holds nothing to save, and a frozen process heeds nothing gentler
            self.process.join(2)

    def _wake_sender(self) -> None:
        if self._wake.empty():
            self._wake.put(None)

    def _send(self, pipe: system.Pipe) -> None:
        sent: Status | None = None
        self._settled.wait()
        with contextlib.suppress(OSError):
            while self.problem is None:
                if (status := self._status) is not None and status is not sent:
                    pipe.send(Update.between(sent, status))
                    sent = status
                for _ in range(len(self._messages)):
                    pipe.send(self._messages.popleft())
                self._wake.get()

    def _listen(self, pipe: system.Pipe) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                match pipe.recv():
                    case WindowOpened():
                        self.present = self.problem is None
                        self._settled.set()
                    case WindowGone(why):
                        self._end(why)
                    case request:
                        self._requests.put(request)
        self._end("The window's process ended unexpectedly.")

    def _end(self, why: str) -> None:
        self.problem = self.problem or why
        self.present = False
        self._settled.set()
        self._wake_sender()


def _serve(pipe: system.Pipe) -> None:
    system.give_way()
    with contextlib.suppress(OSError):
        try:
            from .control_room import run_window

            run_window(pipe)
        except ImportError as error:
            pipe.send(WindowGone(f"The window cannot open, because Qt does not load ({error})."))
        except Exception as error:
            pipe.send(WindowGone(f"The window failed ({error!r})."))
        else:
            pipe.send(WindowGone("The window was closed."))
