"""The session's question. Nothing typed or pressed before it was shown can answer it."""

from collections.abc import Callable

from PySide6.QtWidgets import QApplication, QFrame, QLineEdit

from rigctl.session.control.messages import Answer, OperatorRequest, Question

from ..text import plain
from .widgets import Button, Label, row


class Prompt(QFrame):
    def __init__(self, send: Callable[[OperatorRequest], None]) -> None:
        super().__init__()
        self._send = send
        self._question: Question | None = None
        self.text, self.field, self.button = Label(wrap=True), QLineEdit(), Button("", self._answer, "go")
        self.field.setFixedWidth(180)
        self.field.returnPressed.connect(self._answer_if_typed)
        layout = row((self.text, 1), self.field, self.button)
        layout.setContentsMargins(12, 8, 8, 8)
        self.setLayout(layout)
        self.hide()

    def present(self, question: Question | None) -> None:
        if question == self._question:
            return
        self._question = question
        self.field.setText("")  # unlike clear(), this leaves nothing for Ctrl-Z to bring back
        self.setVisible(question is not None)
        if question:
            self.setEnabled(True)
            self.text.setText(plain(question.text))
            self.field.setVisible(question.typed)
            self.button.setText("Answer" if question.typed else "Start")
            busy = QApplication.focusWidget()
            if question.typed and not (isinstance(busy, QLineEdit) and busy.text()):
                self.field.setFocus()  # but not in the middle of a note
            QApplication.alert(self.window())

    def _answer_if_typed(self) -> None:
        if self.field.text().strip():
            self._answer()

    def _answer(self) -> None:
        if self._question:
            self.window().setFocus()  # or the next keys would land in whichever field comes next
            self.setEnabled(False)
            self._send(Answer(self._question.number, self.field.text()))
