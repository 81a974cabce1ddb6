"""The session's messages, and the operator's notes."""

import time
from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLineEdit, QPlainTextEdit, QWidget

from rigctl.session.control.messages import Note, OperatorRequest

from ..text import plain
from .widgets import Label, column

_MOST_LINES = 2000


class Journal(QWidget):
    def __init__(self, send: Callable[[OperatorRequest], None]) -> None:
        super().__init__()
        self._send = send
        self._latest = ""
        self.lines = QPlainTextEdit(readOnly=True, maximumBlockCount=_MOST_LINES)
        self.lines.setMinimumHeight(30)
        self.note = QLineEdit(placeholderText="Add a note, then Enter")
        self.note.returnPressed.connect(self._add_note)
        for field in (self.lines, self.note):
            field.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setLayout(column(Label("Messages", "heading"), (self.lines, 1), self.note, spacing=4))

    def say(self, text: str) -> None:
        line = f"[{time.strftime('%H:%M')}] {plain(text)}"
        if line != self._latest:
            self._latest = line
            self.lines.appendPlainText(line)

    def _add_note(self) -> None:
        if text := self.note.text().strip():
            self._send(Note(text))
            self.say(f"Note: {text}")
        self.note.clear()
