"""The window itself: it shows a status, and turns what the operator does into requests."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QSizePolicy, QTabWidget, QWidget

from rigctl.pipeline.results import Condition
from rigctl.session.control.messages import OperatorRequest, Status

from . import theme
from .alarms import Alarms
from .conditions import ConditionList
from .editor import Editor
from .filters import Filters
from .header import Header
from .journal import Journal
from .pages.dipole import DipolePage
from .pages.page import Page
from .pages.quality import QualityPage
from .pages.raw import RawPage
from .pages.response import ResponsePage
from .pages.sensors import SensorsPage
from .prompt import Prompt
from .scene import Scene, Sensors
from .widgets import Label, boxed, column, row

_MOST_NAMED = 6


class ControlRoom(QWidget):
    def __init__(self, send: Callable[[OperatorRequest], None]) -> None:
        theme.apply()
        super().__init__()
        self.setStyleSheet(theme.STYLE)
        self.header, self.prompt, self.journal = Header(send), Prompt(send), Journal(send)
        self.alarms, self.editor = Alarms(self.say), Editor(send, self.say)
        self.conditions, self.filters = ConditionList(), Filters(self.editor)
        self.bad_channels, self.rebuilding = Label(style="muted", wrap=True), Label(style="busy")
        self.response, self.sensors = ResponsePage(self.editor), SensorsPage(self.editor)
        self.dipole, self.raw, self.quality = DipolePage(self.editor), RawPage(self.editor), QualityPage()
        self.pages: dict[str, Page] = {
            "Response": self.response,
            "Sensors": self.sensors,
            "Dipole": self.dipole,
            "Raw": self.raw,
            "Quality": self.quality,
        }
        self.tabs = QTabWidget()
        self._status: Status | None = None
        self._sensors: Sensors | None = None
        self._drawn_from: tuple[object, ...] = ()
        self._drawn_with: tuple[object, ...] = ()
        self._lay_out()
        self.present(Status(title=""))

    def say(self, text: str) -> None:
        self.journal.say(text)

    def present(self, status: Status) -> None:
        """Once a frame. The controls come first, and the plots are drawn only if they would differ."""
        if status is not self._status:
            self._status = status
            self.header.present(status)
            self.alarms.present(status.all_alarms())
            self.prompt.present(status.question)
            self.editor.follow(status)
            self.raw.follow(status)
            self.quality.remember(status)
        page = list(self.pages.values())[self.tabs.currentIndex()]
        data = status.info, status.conditions, status.overview, page is self.quality and status.onset_errors
        view = page, self.editor.attempts, self.conditions.choices, status.phase, status.recording
        if view != self._drawn_with or any(a is not b for a, b in zip(data, self._drawn_from, strict=True)):
            self._drawn_from, self._drawn_with = data, view
            self._present_sidebar(status)
            page.present(status, self._scene(status))
        page.animate()

    def closeEvent(self, event: QCloseEvent) -> None:
        self.raw.stop()
        event.accept()

    def _present_sidebar(self, status: Status) -> None:
        self.conditions.present(status)
        self._conditions_box.setVisible(bool(status.conditions))
        self.filters.present()
        bad = self.editor.bad_channels
        more = f" and {len(bad) - _MOST_NAMED} more" if len(bad) > _MOST_NAMED else ""
        self.bad_channels.setText(f"Bad: {', '.join(bad[:_MOST_NAMED])}{more}")
        self.bad_channels.setVisible(bool(bad))
        self.rebuilding.setText("Averaging again with your change… " if self.editor.waiting else "")

    def _scene(self, status: Status) -> Scene | None:
        if status.info is None or status.overview is None:
            return None
        if self._sensors is None or self._sensors.info is not status.info:
            self._sensors = Sensors(info=status.info)
        shown = sorted(self.conditions.shown, key=lambda name: name == self.conditions.focus)
        return Scene(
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
        self.tabs.setCornerWidget(self.rebuilding)
        self.tabs.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.conditions.setMinimumHeight(50)
        self._conditions_box = boxed(column(Label("Conditions", "heading"), self.conditions, spacing=4))
        sidebar = boxed(column((self._conditions_box, 1), self.bad_channels, self.filters, (self.journal, 1)))
        sidebar.setFixedWidth(250)
        # The plots give up their room to alarms and questions; the window never outgrows the screen.
        body = boxed(row((self.tabs, 1), sidebar))
        body.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        layout = column(self.header, self.alarms, self.prompt, (body, 1))
        layout.setContentsMargins(10, 8, 10, 10)
        self.setLayout(layout)
        self.setMinimumSize(900, 560)
        self.setFocus()
