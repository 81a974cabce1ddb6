"""Draws and reads in threads of its own, so that a blocked or closed terminal cannot hold up the session."""

import contextlib
import os
import queue
import sys
import threading
from collections import deque
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from rigctl import system
from rigctl.session.control.messages import Answer, OperatorRequest, Question, Status
from rigctl.session.control.states import Action

from ..text import plain
from .display import Lines, dashboard
from .keyboard import KEYS, Keyboard

_FRAME = 0.1


class TerminalFrontend:
    def __init__(self, *, listens: bool = True) -> None:
        self.present = listens and system.has_keyboard()
        self._listens = listens
        self._status: Status | None = None
        self._shown: Status | None = None
        self._messages: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._requests: queue.SimpleQueue[OperatorRequest] = queue.SimpleQueue()
        self._piped: deque[str | None] = deque()  # answers ahead of their questions; None is the end of input
        self._answered = 0
        self._keyboard = Keyboard()
        self._closing = threading.Event()
        self._threads: list[threading.Thread] = []

    def show(self, status: Status) -> None:
        self._status = status

    def say(self, text: str) -> None:
        self._messages.put(plain(text))

    def requests(self) -> list[OperatorRequest]:
        question = self._question()
        if question and question.number > self._answered and self._piped:
            text = None if self._piped[0] is None else self._piped.popleft()
            self._answered = self._answered if text is None else question.number
            self._requests.put(Answer(question.number, text, piped=True))
        return [self._requests.get() for _ in range(self._requests.qsize())]

    def __enter__(self) -> Self:
        self._threads = [threading.Thread(target=self._draw, daemon=True)]
        if self.present:
            self._threads.append(threading.Thread(target=self._read_keys, daemon=True))
        elif self._listens:
            threading.Thread(target=self._read_lines, daemon=True).start()
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join(2)

    def _question(self) -> Question | None:
        """The session's, if it is also the one on the screen, which may be frozen."""
        shown, current = (status.question if status else None for status in (self._shown, self._status))
        return shown if shown == current else None

    def _draw(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            if sys.stdout.isatty() and not (console := Console()).is_dumb_terminal:
                with Live(console=console, auto_refresh=False, transient=True, redirect_stderr=False) as live:
                    while self._next_frame():
                        for _ in range(self._messages.qsize()):
                            console.print(Text(self._messages.get()))
                        if status := self._status:
                            live.update(dashboard(status, self._keyboard.typed), refresh=True)
                            self._shown = status
                return
            lines = Lines()
            while self._next_frame():
                status = self._status
                messages = [self._messages.get() for _ in range(self._messages.qsize())]
                for line in lines.changes(status, messages) if status else messages:
                    print(plain(line), flush=True)
                self._shown = status

    def _next_frame(self) -> bool:
        """True once more after closing, for the last messages."""
        if self._closing.is_set():
            return self._shown is not self._status or not self._messages.empty()
        self._closing.wait(_FRAME)
        return True

    def _read_keys(self) -> None:
        try:
            with system.single_keys() as read:
                while not self._closing.is_set() and (keys := read(0.05)) != "":
                    for request in self._keyboard.take(keys or "", self._question()):
                        self._requests.put(request)
        finally:
            self._requests.put(Action.ABORT)  # nothing goes on without its stop keys

    def _read_lines(self) -> None:
        # Below Python's buffering, whose lock a thread may not hold at exit.
        rest = b""
        with contextlib.suppress(OSError, ValueError, AttributeError):
            while data := os.read(sys.stdin.fileno(), 4096):
                *lines, rest = (rest + data).split(b"\n")
                for line in (line.decode(errors="replace").strip() for line in lines):
                    if line in KEYS:
                        self._requests.put(KEYS[line])
                    else:
                        self._piped.append(line)
        self._piped.append(None)
