"""The list of conditions: one is in focus, and the ticked ones are overlaid on it."""

from PySide6.QtCore import QSignalBlocker, Qt
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QListWidget, QListWidgetItem

from rigctl.pipeline.results import Condition
from rigctl.session.control.messages import Status

from ..text import plain
from ..words import snr_words
from .theme import series_colour


class ConditionList(QListWidget):
    """Until the operator chooses, it follows the running block."""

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
    return name.rpartition("/")[0]


def _summary(condition: Condition) -> str:
    if condition.is_contrast:
        return "contrast"
    if not condition.presented:
        return "no trials yet"
    return f"{condition.accepted} of {condition.presented} · SNR {snr_words(condition.check)}"
