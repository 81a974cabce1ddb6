"""All that surrounds the plots.

Above them: where the session stands, its buttons, its alarms and its question.
Beside them: the conditions, the filters and the session's messages.
"""

import html
import time
from collections.abc import Callable, Sequence
from functools import partial

from PySide6.QtCore import QRect, QSignalBlocker, Qt, QTimer
from PySide6.QtGui import QColor, QKeySequence, QShortcut
from PySide6.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QDoubleSpinBox,
    QFrame,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QSpinBox,
    QWidget,
)

from rigctl.pipeline.results import Condition
from rigctl.protocol.protocol import split_condition
from rigctl.session.control.messages import Answer, Draft, Note, OperatorRequest, Question, Status
from rigctl.session.control.states import STATES, Action, Phase
from rigctl.storage.alarms import Alarm
from rigctl_analysis.averaging import Filter

from ..text import plain
from ..words import (
    capitalised,
    goal_words,
    head_words,
    measure_words,
    progress_words,
    snr_words,
    task_words,
    title_words,
    verdict_words,
)
from .editor import Editor
from .theme import series_colour
from .widgets import Button, Label, clear, column, row

_BUTTONS = {
    Action.PAUSE: "Pause",
    Action.RESUME: "Resume",
    Action.REPEAT: "Repeat block",
    Action.SKIP: "Skip block",
}


class SessionHeader(QWidget):
    """The session's title, progress and buttons. It is topmost, so that nothing can push the buttons away."""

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


_MOST_BANNERS = 3
_BLINK_MS = 600
_PROMPT_HEIGHT = 48


class Alarms(QWidget):
    """Banners across the whole window. They cannot be dismissed: they go when their cause does."""

    def __init__(self, log: Callable[[str], None]) -> None:
        super().__init__()
        self._log = log
        self._alarms: list[Alarm] = []
        self.banners: list[Label] = []
        self._column = column(spacing=4)
        self.setLayout(self._column)
        self._blinker = QTimer(self, interval=_BLINK_MS)
        self._blinker.timeout.connect(self._blink)
        self._blinker.start()
        self.hide()

    def present(self, raised: Sequence[Alarm]) -> None:
        alarms = sorted(raised, key=lambda alarm: alarm.kind != "unsafe")
        if alarms == self._alarms:
            return
        known = {(alarm.kind, alarm.subject) for alarm in self._alarms}
        for alarm in (alarm for alarm in alarms if (alarm.kind, alarm.subject) not in known):
            self._log(f"Alarm: {alarm.text}")
            QApplication.alert(self.window())
        self._alarms = alarms
        room = max(_MOST_BANNERS, sum(alarm.kind == "unsafe" for alarm in alarms))
        if len(alarms) > room + 1:
            kinds = ", ".join(alarm.kind.replace("-", " ") for alarm in alarms[room:])
            alarms = [*alarms[:room], Alarm("more", f"Also, in full under Messages: {kinds}.")]
        clear(self._column)
        self.banners = [
            Label(plain(alarm.text), "unsafe" if alarm.kind == "unsafe" else "alarm", wrap=True)
            for alarm in alarms
        ]
        for banner in self.banners:
            self._column.addWidget(banner)
        self.setVisible(bool(alarms))

    def _blink(self) -> None:
        for banner in (banner for banner in self.banners if banner.objectName() == "unsafe"):
            banner.setProperty("lit", not banner.property("lit"))
            banner.style().polish(banner)
            banner.update()


class VerdictLine(Label):
    """It always has its place. Its tooltip gives all the reasons."""

    def __init__(self) -> None:
        super().__init__(style="verdict", clip=True)
        self._shown: tuple[str, str] | None = None

    def present(self, status: Status) -> None:
        verdict = status.verdict
        text = capitalised(verdict_words(verdict)) if verdict else "The verdict comes with the first trials."
        if (wanted := (text, str(verdict.grade) if verdict else "")) != self._shown:
            self._shown = wanted
            self.setText(text)
            self.setToolTip(
                "<br>".join(html.escape(reason) for reason in verdict.decisive) if verdict else ""
            )
            self.setProperty("grade", wanted[1])
            self.style().polish(self)


class PromptPlace(Label):
    """Keeps room for a question, so that nothing moves when one comes. Until then it has the components."""

    def __init__(self, prompt: "Prompt") -> None:
        super().__init__(style="measures", clip=True)
        self._prompt = prompt
        self.setFixedHeight(_PROMPT_HEIGHT)

    def present(self, status: Status, focus: Condition | None) -> None:
        measures = "   ·   ".join(map(measure_words, focus.components if focus else ()))
        facts = (*task_words(status), goal_words(status), head_words(status.head) if status.head else "")
        lines = (
            measures and focus and f"{focus.name}:   {measures}",
            " ".join(f"{each if ':' in each else capitalised(each)}." for each in facts if each),
        )
        self.setText("\n".join(plain(line) for line in lines if line))

    def seat_prompt(self) -> None:
        """A long question covers what is below, and is never cut off."""
        height = max(self._prompt.heightForWidth(self.width()), _PROMPT_HEIGHT)
        if (wanted := QRect(self.x(), self.y(), self.width(), height)) != self._prompt.geometry():
            self._prompt.setGeometry(wanted)
            self._prompt.raise_()


class Prompt(QFrame):
    """The session's question. Nothing typed or pressed before it was shown can answer it."""

    def __init__(self, send: Callable[[OperatorRequest], None]) -> None:
        super().__init__()
        self._send = send
        self._question: Question | None = None
        self.text, self.field, self.button = Label(wrap=True), QLineEdit(), Button("", self._answer, "go")
        self.field.setFixedWidth(180)
        self.field.returnPressed.connect(self._answer_if_typed)
        layout = row((self.text, 1), self.field, self.button)
        layout.setContentsMargins(12, 3, 8, 3)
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


class ConditionList(QListWidget):
    """One is in focus, with the ticked ones overlaid. Until the operator chooses, it follows the block."""

    def __init__(self) -> None:
        super().__init__()
        self.focus: str | None = None
        self.shown: tuple[str, ...] = ()
        self.choices = 0
        self._names: list[str] = []
        self._chosen: str | None = None
        self._ticks: dict[str, bool] = {}
        self._block: str | None = None
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.currentRowChanged.connect(self._choose)
        self.itemChanged.connect(self._tick)

    def present(self, status: Status) -> None:
        if (block := status.progress.block if status.progress else None) != self._block:
            self._block, self._chosen = block, None
        conditions = status.conditions
        self.focus = self._chosen if self._chosen in conditions else self._likeliest(conditions)
        self.shown = tuple(name for name, c in conditions.items() if name == self.focus or self._is_ticked(c))
        with QSignalBlocker(self):
            if list(conditions) != self._names:
                self._names = list(conditions)
                self.clear()
                self.addItems(self._names)
            for index, (name, condition) in enumerate(conditions.items()):
                item = self.item(index)
                item.setText(f"{plain(name)}\n{_summary(condition)}")
                item.setData(Qt.ItemDataRole.DecorationRole, QColor(series_colour(index)))
                item.setCheckState(Qt.CheckState.Checked if name in self.shown else Qt.CheckState.Unchecked)
                if name == self.focus:
                    self.setCurrentRow(index)

    def _likeliest(self, conditions: dict[str, Condition]) -> str | None:
        def rank(name: str) -> tuple[bool, bool, bool]:
            has_average = conditions[name].average is not None
            return has_average, _block_of(name) == self._block, has_average and name == self.focus

        return max(conditions, key=rank, default=None)

    def _is_ticked(self, condition: Condition) -> bool:
        is_sibling = _block_of(condition.name) == _block_of(self.focus or "") and not condition.is_contrast
        return self._ticks.get(condition.name, is_sibling)

    def _choose(self, index: int) -> None:
        self._chosen = self._names[index] if index >= 0 else None
        self.choices += 1

    def _tick(self, item: QListWidgetItem) -> None:
        name, is_ticked = self._names[self.row(item)], item.checkState() == Qt.CheckState.Checked
        self._ticks[name] = is_ticked
        if name == self.focus and not is_ticked:
            self._chosen = next((other for other in self.shown if other != name), name)
        self.choices += 1


def _block_of(name: str) -> str:
    return split_condition(name)[0]


def _summary(condition: Condition) -> str:
    if condition.is_contrast:
        return "contrast"
    if not condition.presented:
        return "no trials yet"
    return f"{condition.accepted} of {condition.presented} · SNR {snr_words(condition.check)}"


_SLOPE_PER_ORDER = 6  # dB/oct, as a protocol states it


class _Cutoff(QDoubleSpinBox):
    def textFromValue(self, value: float) -> str:
        return self.locale().toString(value, "g", 6).replace(self.locale().groupSeparator(), "")


class FilterBand(QWidget):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.cutoff = _Cutoff(suffix=" Hz", decimals=3, maximum=99_999)
        self.slope = QSpinBox(suffix=" dB/oct", minimum=6, maximum=48, singleStep=_SLOPE_PER_ORDER)
        self.cutoff.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self.cutoff.setSpecialValueText("off")
        self.cutoff.setFixedWidth(66)
        for box in (self.cutoff, self.slope):
            box.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setLayout(row((Label(name, "muted"), 1), self.cutoff, self.slope, spacing=4))

    def value(self) -> Filter | None:
        self.cutoff.interpretText()
        order = round(self.slope.value() / _SLOPE_PER_ORDER)
        return Filter(self.cutoff.value(), order) if self.cutoff.value() else None

    def set_value(self, band: Filter | None) -> None:
        self.cutoff.setValue(band.cutoff if band else 0)
        self.slope.setValue(_SLOPE_PER_ORDER * (band.order if band else 2))


class Filters(QWidget):
    """Each change rebuilds the averages, so it waits for Apply."""

    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self._editor = editor
        self._shown: tuple[Filter | None, Filter | None] | None = None
        self.highpass, self.lowpass = FilterBand("High-pass"), FilterBand("Low-pass")
        self.apply = Button("Apply", self._apply, "small")
        heading = row((Label("Filter", "heading"), 1), self.apply)
        self.setLayout(column(heading, self.highpass, self.lowpass, spacing=4))

    def present(self) -> None:
        settings = self._editor.settings
        self.setVisible(settings is not None)
        # Only when they change, or a new trial would wipe out what is being typed.
        if settings and self._shown != (settings.highpass, settings.lowpass):
            self._shown = settings.highpass, settings.lowpass
            self.highpass.set_value(settings.highpass)
            self.lowpass.set_value(settings.lowpass)

    def _apply(self) -> None:
        self._editor.set_filters(self.highpass.value(), self.lowpass.value())
        self._shown = None
        self.present()


_MOST_LINES = 2000


class Journal(QWidget):
    def __init__(self, send: Callable[[OperatorRequest], None]) -> None:
        super().__init__()
        self._send = send
        self._latest = ""
        self.lines = QPlainTextEdit(readOnly=True, maximumBlockCount=_MOST_LINES)
        self.lines.setMinimumHeight(30)
        self.note = QLineEdit(placeholderText="Add a note, then Enter")
        self.note.textEdited.connect(lambda text: send(Draft(text)))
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
