"""The window and its process: it shows a status, and turns what the operator does into requests."""

import contextlib
import os
import queue
import sys
import threading
from collections.abc import Callable

from PySide6.QtCore import QMessageLogContext, QSignalBlocker, Qt, QTimer, QtMsgType, qInstallMessageHandler
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QApplication, QSizePolicy, QTabWidget, QWidget

from rigctl import system
from rigctl.pipeline.results import Condition
from rigctl.session.control.messages import OperatorRequest, Status

from . import theme
from .controls import Alarms, ConditionList, Filters, Journal, Prompt, PromptPlace, SessionHeader, VerdictLine
from .dipole_page import DipolePage
from .editor import Editor
from .head_page import HeadPage
from .quality_page import QualityPage
from .raw_page import RawPage
from .response_page import ResponsePage
from .scene import ChannelGroups, Page, PlotScene
from .sensors_page import SensorsPage
from .setup_page import SetupPage
from .updates import Update, WindowGone, WindowOpened
from .widgets import Button, Label, boxed, column, row

_MOST_NAMED = 6


class ControlRoom(QWidget):
    def __init__(self, send: Callable[[OperatorRequest], None]) -> None:
        theme.apply_theme()
        super().__init__()
        self.setStyleSheet(theme.STYLE)
        self.header, self.prompt, self.journal = SessionHeader(send), Prompt(send), Journal(send)
        self.alarms, self.editor = Alarms(self.say), Editor(send, self.say)
        self.conditions, self.filters = ConditionList(), Filters(self.editor)
        self.bad_channels, self.rebuilding = Label(style="muted", wrap=True), Label(style="busy")
        self.response, self.sensors = ResponsePage(self.editor), SensorsPage(self.editor)
        self.dipole, self.raw, self.quality = DipolePage(self.editor), RawPage(self.editor), QualityPage()
        self.setup, self.head = SetupPage(self.editor, lambda: self.raw.tail), HeadPage()
        self.verdict, self.prompt_place = VerdictLine(), PromptPlace(self.prompt)
        self.undo = Button("", self.editor.undo_mark, "small")
        self.pages: dict[str, Page] = {
            "Response": self.response,
            "Sensors": self.sensors,
            "Dipole": self.dipole,
            "Raw": self.raw,
            "Quality": self.quality,
            "Setup": self.setup,
            "Head": self.head,
        }
        self.tabs = QTabWidget()
        self._status: Status | None = None
        self._sensors: ChannelGroups | None = None
        self._drawn_from: tuple[object, ...] = ()
        self._drawn_with: tuple[object, ...] = ()
        self._has_chosen_a_tab = False
        self._lay_out()
        self.present(Status(title=""))

    def say(self, text: str) -> None:
        self.journal.say(text)

    def present(self, status: Status) -> None:
        """Once a frame. The controls come first, and the plots are drawn only if they would differ."""
        if status is not self._status:
            self._status = status
            self.header.present(status)
            self.alarms.present(status.alarms)
            self.prompt.present(status.question)
            self.editor.follow(status)
            self.raw.follow(status)
            self.quality.remember(status)
            self.head.follow(status)
            self.verdict.present(status)
            self._choose_tabs(status)
        self.prompt_place.seat_prompt()
        page = list(self.pages.values())[self.tabs.currentIndex()]
        data = status.info, status.conditions, status.overview, page is self.quality and status.onset_errors
        view = (
            page,
            self.editor.attempts,
            self.conditions.choices,
            len(self.editor.marks),
            status.phase,
            status.recording,
        )
        if view != self._drawn_with or any(a is not b for a, b in zip(data, self._drawn_from, strict=True)):
            self._drawn_from, self._drawn_with = data, view
            self._present_sidebar(status)
            page.present(status, self._scene(status))
        self.prompt_place.present(status, status.conditions.get(self.conditions.focus or ""))
        page.animate()

    def closeEvent(self, event: QCloseEvent) -> None:
        self.raw.stop()
        event.accept()

    def _choose_tabs(self, status: Status) -> None:
        """Until the operator chooses: the sensors before the first trial, and then the response."""
        has_meg = bool(status.info and "meg" in status.info)
        self.tabs.setTabVisible(self.tabs.indexOf(self.head), has_meg or status.head is not None)
        if not self._has_chosen_a_tab:
            is_before = status.recording and not any(each.presented for each in status.conditions.values())
            with QSignalBlocker(self.tabs):
                self.tabs.setCurrentWidget(self.setup if is_before else self.response)

    def _present_sidebar(self, status: Status) -> None:
        self.conditions.present(status)
        self._conditions_box.setVisible(bool(status.conditions))
        self.filters.present()
        bad = self.editor.bad_channels
        more = f" and {len(bad) - _MOST_NAMED} more" if len(bad) > _MOST_NAMED else ""
        self.bad_channels.setText(f"Bad: {', '.join(bad[:_MOST_NAMED])}{more}")
        self.bad_channels.setVisible(bool(bad))
        self.undo.setVisible(bool(marks := self.editor.marks))
        self.undo.setText(f"Undo: {marks[-1].name} {'bad' if marks[-1].is_bad else 'good'}" if marks else "")
        self.rebuilding.setText("Averaging again with your change… " if self.editor.waiting else "")

    def _scene(self, status: Status) -> PlotScene | None:
        if status.info is None or status.overview is None:
            return None
        info = status.info if status.averaged is None else status.averaged
        if self._sensors is None or self._sensors.info is not info:
            self._sensors = ChannelGroups(info=info)
        shown = sorted(self.conditions.shown, key=lambda name: name == self.conditions.focus)
        return PlotScene(
            sensors=self._sensors,
            overview=status.overview,
            settings=self.editor.settings or status.overview.settings,
            bad=self.editor.bad_channels,
            conditions=status.conditions,
            focus=status.conditions.get(self.conditions.focus or "", Condition(name="No condition yet")),
            shown=tuple(status.conditions[name] for name in shown),
        )

    def _lay_out(self) -> None:
        for name, page in self.pages.items():
            self.tabs.addTab(page, name)
        self.tabs.currentChanged.connect(lambda: setattr(self, "_has_chosen_a_tab", True))
        self.tabs.setCornerWidget(self.rebuilding)
        self.tabs.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.conditions.setMinimumHeight(50)
        self._conditions_box = boxed(column(Label("Conditions", "heading"), self.conditions, spacing=4))
        sidebar = boxed(
            column((self._conditions_box, 1), self.bad_channels, self.undo, self.filters, (self.journal, 1))
        )
        sidebar.setFixedWidth(250)
        # The plots give up their room to alarms and questions; the window never outgrows the screen.
        body = boxed(row((self.tabs, 1), sidebar))
        body.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        layout = column(self.header, self.verdict, self.alarms, self.prompt_place, (body, 1), spacing=6)
        layout.setContentsMargins(10, 8, 10, 10)
        self.setLayout(layout)
        self.prompt.setParent(self)
        self.prompt.hide()
        self.setMinimumSize(900, 560)
        self.setFocus()


FRAME_MS = 25


class SessionLink:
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


def run_window(pipe: system.Pipe) -> None:
    """Returns when the window is closed."""
    _report_fatal_errors(pipe)
    application = QApplication(["rigctl"])
    link = SessionLink(pipe)
    room = ControlRoom(link.send)
    # A traceback would tear the terminal's dashboard, and a plot that fails must not take the controls along.
    sys.excepthook = lambda _, error, __: room.say(f"The window could not draw something: {error!r}")
    frames = QTimer(room)
    frames.timeout.connect(lambda: link.deliver(room))
    frames.start(FRAME_MS)
    room.resize(application.primaryScreen().availableSize())
    room.showMaximized()
    pipe.send(WindowOpened())
    application.exec()


def _report_fatal_errors(pipe: system.Pipe) -> None:
    """Qt's own way, where it finds no display, is to dump core."""

    def handle(kind: QtMsgType, _: QMessageLogContext, text: str) -> None:
        if kind != QtMsgType.QtFatalMsg:
            return
        if "platform plugin" in text:
            text = "Qt cannot reach the display, or lacks a system library (see docs/control-room.md)."
        with contextlib.suppress(OSError):
            pipe.send(WindowGone(f"The window cannot run: {text}"))
        os._exit(1)

    qInstallMessageHandler(handle)
