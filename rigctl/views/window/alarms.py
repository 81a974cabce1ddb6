"""Alarms across the whole window. They cannot be dismissed: they go when their cause does."""

from collections.abc import Callable, Sequence

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication, QWidget

from rigctl.pipeline.results import Alarm

from ..text import plain
from .widgets import Label, clear, column

_MOST_BANNERS = 3
_BLINK_MS = 600


class Alarms(QWidget):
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
        known = {alarm.kind for alarm in self._alarms}
        for alarm in (alarm for alarm in alarms if alarm.kind not in known):
            self._log(f"Alarm: {alarm.text}")
            QApplication.alert(self.window())
        self._alarms = alarms
        room = max(_MOST_BANNERS, sum(alarm.kind == "unsafe" for alarm in alarms))
        if len(alarms) > room + 1:
            kinds = ", ".join(alarm.kind.replace("-", " ") for alarm in alarms[room:])
            alarms = [*alarms[:room], Alarm("more", f"Also, in full under Messages: {kinds}.")]
        clear(self._column)
        self.banners = [
            Label(plain(text), "unsafe" if kind == "unsafe" else "alarm", wrap=True) for kind, text in alarms
        ]
        for banner in self.banners:
            self._column.addWidget(banner)
        self.setVisible(bool(alarms))

    def _blink(self) -> None:
        for banner in (banner for banner in self.banners if banner.objectName() == "unsafe"):
            banner.setProperty("lit", not banner.property("lit"))
            banner.style().polish(banner)
            banner.update()
