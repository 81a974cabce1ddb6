"""Small parts that the panels are made of."""

from collections.abc import Callable, Mapping, Sequence

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QMouseEvent
from PySide6.QtWidgets import (
    QBoxLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QSizePolicy,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

Part = QWidget | QLayout | tuple[QWidget | QLayout, int]  # with its share of the spare room


class Label(QLabel):
    """Never rich text. `style` names a rule of the theme; with `clip`, long text cannot widen the window."""

    def __init__(self, text: str = "", style: str = "", *, wrap: bool = False, clip: bool = False) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setObjectName(style)
        self.setWordWrap(wrap)
        self.setText(text)
        if wrap or clip:
            self.setMinimumWidth(1)


class Button(QPushButton):
    """It takes no keys and no double clicks, so a slip of the hand neither starts nor skips a block."""

    def __init__(self, text: str, act: Callable[[], object], style: str = "") -> None:
        super().__init__(text)
        self.setObjectName(style)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.clicked.connect(lambda: act())

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        event.accept()


class Toggle(Button):
    def __init__(self, text: str, act: Callable[[], object] = bool) -> None:
        super().__init__(text, act, "small")
        self.setCheckable(True)


class Choice(QWidget):
    """A row of buttons. An open drop-down list would swallow a click on the abort."""

    changed = Signal()

    def __init__(self, options: Sequence[str] = ()) -> None:
        super().__init__()
        self.value = ""
        self.buttons: dict[str, Button] = {}
        self._row = row(spacing=2)
        self.setLayout(self._row)
        self.offer(options)

    def offer(self, options: Sequence[str]) -> None:
        if list(options) != list(self.buttons):
            clear(self._row)
            self.buttons = {option: self._add(option) for option in options}
            self._mark(self.value if self.value in options else next(iter(options), ""))

    def choose(self, option: str) -> None:
        self._mark(option)
        self.changed.emit()

    def _add(self, option: str) -> Button:
        self._row.addWidget(button := Toggle(option, lambda: self.choose(option)))
        return button

    def _mark(self, value: str) -> None:
        self.value = value
        for option, button in self.buttons.items():
            button.setChecked(option == value)


class Slot(QStackedWidget):
    """Its content, or the reason why there is none."""

    def __init__(self, content: QWidget) -> None:
        super().__init__()
        self.reason = Label(style="empty", wrap=True)
        self.reason.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.addWidget(content)
        self.addWidget(self.reason)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)

    def explain(self, reason: str | None) -> None:
        self.reason.setText(reason or "")
        self.setCurrentIndex(bool(reason))


class Card(QFrame):
    """A titled plot. Titles and legends are labels of ours, because pyqtgraph's are rich text."""

    def __init__(self, title: str, content: QWidget, *tools: QWidget, detail: str = "") -> None:
        super().__init__()
        self.title, self.detail = Label(title, "heading", clip=True), Label(detail, "muted", clip=True)
        self.slot = Slot(content)
        self._legend = row(spacing=12)
        self._entries: Mapping[str, str] = {}
        layout = column(row(self.title, (self.detail, 1), self._legend, *tools), (self.slot, 1), spacing=2)
        layout.setContentsMargins(10, 6, 10, 4)
        self.setLayout(layout)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)

    def set_legend(self, colours: Mapping[str, str]) -> None:
        if colours != self._entries:
            self._entries = colours
            clear(self._legend)
            for name, colour in colours.items():
                self._legend.addWidget(entry := Label(f"— {name}", clip=True))
                entry.setStyleSheet(f"color: {colour}")


def row(*parts: Part, spacing: int = 8) -> QBoxLayout:
    return _fill(QHBoxLayout(), parts, spacing)


def column(*parts: Part, spacing: int = 8) -> QBoxLayout:
    return _fill(QVBoxLayout(), parts, spacing)


def boxed(layout: QLayout) -> QWidget:
    widget = QWidget()
    widget.setLayout(layout)
    return widget


def clear(layout: QLayout) -> None:
    while item := layout.takeAt(0):
        if widget := item.widget():
            widget.hide()
            widget.deleteLater()


def _fill(layout: QBoxLayout, parts: Sequence[Part], spacing: int) -> QBoxLayout:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    for part in parts:
        item, share = part if isinstance(part, tuple) else (part, 0)
        if isinstance(item, QLayout):
            layout.addLayout(item, share)
        else:
            layout.addWidget(item, share)
    return layout
