"""The high-pass and the low-pass of the averages."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QAbstractSpinBox, QDoubleSpinBox, QSpinBox, QWidget

from rigctl_analysis.averaging import Filter

from .editor import Editor
from .widgets import Button, Label, column, row

_SLOPE_PER_ORDER = 6  # dB/oct, as a protocol states it


class _Cutoff(QDoubleSpinBox):
    def textFromValue(self, value: float) -> str:
        return self.locale().toString(value, "g", 6).replace(self.locale().groupSeparator(), "")


class Band(QWidget):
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
        self.highpass, self.lowpass = Band("High-pass"), Band("Low-pass")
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
