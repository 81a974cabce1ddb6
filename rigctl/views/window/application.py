"""The window's process."""

import contextlib
import os
import queue
import sys
import threading

from PySide6.QtCore import QMessageLogContext, QTimer, QtMsgType, qInstallMessageHandler
from PySide6.QtWidgets import QApplication

from rigctl import system
from rigctl.session.control.messages import OperatorRequest, Status

from .control_room import ControlRoom
from .messages import Gone, Opened, Update

FRAME_MS = 25


class Link:
    """Reads in a thread, so that half a message from a stalled session cannot freeze the window."""

    def __init__(self, pipe: system.Pipe) -> None:
        self._pipe = pipe
        self._status = Status(title="")
        self._messages: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def send(self, request: OperatorRequest) -> None:
        with contextlib.suppress(OSError):
            self._pipe.send(request)

    def deliver(self, room: ControlRoom) -> None:
        if not self._reader.is_alive():
            room.close()  # with no session behind it, its abort button would be a lie
            return
        for _ in range(self._messages.qsize()):
            room.say(self._messages.get())
        room.present(self._status)

    def _read(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                if isinstance(message := self._pipe.recv(), Update):
                    self._status = message.apply(self._status)
                else:
                    self._messages.put(message)


def run(pipe: system.Pipe) -> None:
    """Returns when the window is closed."""
    _report_fatal_errors(pipe)
    application = QApplication(["rigctl"])
    link = Link(pipe)
    room = ControlRoom(link.send)
    # A traceback would tear the terminal's dashboard, and a plot that fails must not take the controls along.
    sys.excepthook = lambda _, error, __: room.say(f"The window could not draw something: {error!r}")
    frames = QTimer(room)
    frames.timeout.connect(lambda: link.deliver(room))
    frames.start(FRAME_MS)
    room.resize(application.primaryScreen().availableSize())
    room.showMaximized()
    pipe.send(Opened())
    application.exec()


def _report_fatal_errors(pipe: system.Pipe) -> None:
    """Qt's own way, where it finds no display, is to dump core."""

    def handle(kind: QtMsgType, _: QMessageLogContext, text: str) -> None:
        if kind != QtMsgType.QtFatalMsg:
            return
        if "platform plugin" in text:
            text = "Qt cannot reach the display, or lacks a system library (see docs/control-room.md)."
        with contextlib.suppress(OSError):
            pipe.send(Gone(f"The window cannot run: {text}"))
        os._exit(1)

    qInstallMessageHandler(handle)
