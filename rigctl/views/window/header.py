"""Where the session stands, and the buttons that steer it. It is topmost, so nothing can push it away."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtGui import QKeySequence, QShortcut
from PySide6.QtWidgets import QProgressBar, QPushButton, QWidget

from rigctl.session.control.messages import OperatorRequest, Status
from rigctl.session.control.states import STATES, Action, Phase

from ..text import capitalised
from ..words import progress_words, title_words
from .widgets import Button, Label, column, row

_BUTTONS = {
    Action.PAUSE: "Pause",
    Action.RESUME: "Resume",
    Action.REPEAT: "Repeat block",
    Action.SKIP: "Skip block",
}


class Header(QWidget):
    def __init__(self, send: Callable[[OperatorRequest], None]) -> None:
        super().__init__()
        self.title, self.progress = Label(style="title", clip=True), Label(clip=True)
        self.simulated, self.paused = Label("SIMULATED", "badge"), Label("PAUSED", "paused")
        self.bar = QProgressBar(textVisible=False)
        self.buttons = {action: Button(text, partial(send, action)) for action, text in _BUTTONS.items()}
        self.abort = QPushButton()
        self.abort.setObjectName("abort")
        self.abort.setFixedSize(250, 58)
        self.abort.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        # On the press, not the release: a hurried hand slides off the button.
        self.abort.pressed.connect(lambda: send(Action.ABORT))
        QShortcut(QKeySequence(Qt.Key.Key_Escape), self).activated.connect(lambda: send(Action.ABORT))
        title = row(self.simulated, self.paused, (self.title, 1))
        steering = row(*self.buttons.values(), spacing=4)
        self.setLayout(row((column(title, self.progress, self.bar, spacing=4), 1), steering, self.abort))
        self.setFixedHeight(58)

    def present(self, status: Status) -> None:
        self.window().setWindowTitle(f"{title_words(status)} · rigctl")
        self.title.setText(" ".join(" · ".join(filter(None, (status.subject, status.title))).split()))
        self.simulated.setVisible(status.simulated)
        self.paused.setVisible(status.phase == Phase.PAUSED)
        self.progress.setText(capitalised(progress_words(status)))
        done, trials = (status.progress.trial, status.progress.trials) if status.progress else (0, 0)
        self.bar.setVisible(status.stimulates)
        self.bar.setMaximum(max(trials, 1))
        self.bar.setValue(done)
        self.abort.setText("ABORT  (Esc)" if status.stimulates else "STOP  (Esc)")
        awaits_typing = bool(status.question and status.question.typed)
        for action, button in self.buttons.items():
            button.setVisible(status.stimulates)
            # Elsewhere a pause only waits for the next run of pulses, and would seem to do nothing.
            has_effect = action is not Action.PAUSE or status.phase in (Phase.ARMED, Phase.RUNNING)
            button.setEnabled(action in STATES[status.phase].heeds and has_effect and not awaits_typing)
