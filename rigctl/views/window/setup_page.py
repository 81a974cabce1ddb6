"""The cap or helmet before the first trial: how well each sensor works, and its spectrum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from PySide6.QtCore import QLineF, QRectF, Qt
from PySide6.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QWidget

from rigctl.pipeline.figures.channels import TYPE_NAMES, unit_of
from rigctl.pipeline.figures.layout import cells
from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import NOISE_BAND, SensorCheck

from ..words import two_digits
from . import theme
from .editor import Editor, MarkButton
from .plots import Plot
from .scene import Page
from .tail import Checks, Tail
from .widgets import Card, Choice, Label, boxed, column, row

_MOST_LISTED = 10
_SHADES = pg.ColorMap(None, [theme.RAISED, "#2f7fe0", "#b5e3ff"])


class _Measure(NamedTuple):
    values: Array  # as they are shown
    unit: str
    faults: tuple[str, ...]
    top: float  # of the colours
    meaning: str


def _measures(check: SensorCheck, kind: str) -> dict[str, _Measure]:
    unit, scale = unit_of(kind)

    def relative(values: Array, unit: str, faults: tuple[str, ...], meaning: str) -> _Measure:
        return _Measure(values, unit, faults, 4 * float(np.nanmedian(values)) or 1.0, meaning)

    found = {
        "Noise": relative(
            check.noise * scale, unit, ("noisy", "flat"), "RMS from {:g} to {:g} Hz".format(*NOISE_BAND)
        ),
        "Mains": relative(check.mains * scale, unit, ("mains",), f"RMS at {check.mains_frequency:g} Hz"),
        "Drift": relative(check.drift * scale, f"{unit}/s", ("drifting",), "slope"),
        "Saturation": _Measure(
            check.saturation * 100, "%", ("saturated", "flat"), 100.0, "samples stuck at a limit"
        ),
    }
    if np.isfinite(check.distance).any():
        found["Bridging"] = relative(
            check.distance * scale, unit, ("bridged",), "RMS against the likest electrode"
        )
    if np.isfinite(check.impedance).any():
        found["Impedance"] = relative(
            check.impedance / 1e3, "kΩ", ("high impedance",), "as the amplifier gives it"
        )
    return found


class Cell(NamedTuple):
    name: str
    text: str
    colour: QColor
    is_bad: bool


class SensorMap(QWidget):
    """A tile for each channel, where its sensor is."""

    def __init__(self, on_click: Callable[[int], None]) -> None:
        super().__init__()
        self._on_click = on_click
        self.places: Array = np.empty((0, 4))
        self.cells: list[Cell] = []
        self.chosen = 0
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def boxes(self) -> list[QRectF]:
        centres, halves = self.places[:, :2], self.places[:, 2:] / 2
        low, high = (centres - halves).min(axis=0), (centres + halves).max(axis=0)
        scale = (self.width() - 8, self.height() - 8) / (high - low)
        scale = np.minimum(scale, 1.6 * scale.min())
        corners = (
            (centres - (low + high) / 2) * scale * (1, -1)
            - halves * scale
            + (self.width() / 2, self.height() / 2)
        )
        return [QRectF(*box) for box in np.hstack([corners, 2 * halves * scale]).tolist()]

    def paintEvent(self, _: QPaintEvent) -> None:
        with QPainter(self) as painter:
            font = painter.font()
            font.setPixelSize(11)
            painter.setFont(font)
            for index, (box, cell) in enumerate(
                zip(self.boxes() if self.cells else [], self.cells, strict=True)
            ):
                painter.fillRect(box, cell.colour)
                painter.setPen(QColor("black" if cell.colour.lightness() > 150 else theme.TEXT))
                if box.height() >= 26 and box.width() >= painter.fontMetrics().horizontalAdvance(cell.name):
                    painter.drawText(box, Qt.AlignmentFlag.AlignCenter, f"{cell.name}\n{cell.text}")
                if cell.is_bad:
                    painter.setPen(QPen(QColor(theme.RED), 2))
                    painter.drawLines(
                        [QLineF(box.topLeft(), box.bottomRight()), QLineF(box.topRight(), box.bottomLeft())]
                    )
                if index == self.chosen:
                    painter.setPen(QPen(QColor(theme.TEXT), 2))
                    painter.drawRect(box.adjusted(-1, -1, 1, 1))

    def mousePressEvent(self, event: QMouseEvent) -> None:
        for index, box in enumerate(self.boxes() if self.cells else []):
            if box.contains(event.position()):
                self._on_click(index)


class SetupPage(Page):
    def __init__(self, editor: Editor, tail: Callable[[], Tail | None]) -> None:
        super().__init__()
        self._editor, self._tail = editor, tail
        self._chosen: str | None = None  # until the operator chooses, the worst channel is shown
        self._drawn: tuple[object, ...] = ()
        self._placed_for: tuple[object, ...] = ()
        self.map, self.kinds, self.measures = SensorMap(self._choose), Choice(), Choice()
        self.spectrum, self.mark = Plot("Hz", logarithmic=True), MarkButton(editor)
        self.scale, self.numbers, self.suspects = (
            Label(style="muted", clip=True),
            Label(wrap=True),
            Label(wrap=True),
        )
        self.suspects.setAlignment(Qt.AlignmentFlag.AlignTop)
        tools = boxed(row(self.measures, self.kinds, spacing=14))
        sensors = Card("Sensors", boxed(column((self.map, 1), self.scale, spacing=2)), tools)
        self.channel_card = Card("", boxed(column((self.spectrum, 1), self.numbers, spacing=2)), self.mark)
        self.suspects_card = Card("To look at", self.suspects)
        self.lay_out(row((sensors, 5), (column((self.channel_card, 3), (self.suspects_card, 2)), 3)))

    def present(self, *_: object) -> None:
        """It needs no analysis, and draws when the samples have been checked anew."""

    def animate(self) -> None:
        if (tail := self._tail()) is None:
            self.slot.explain("No signal is being recorded.")
        elif not (checks := tail.checks()):
            self.slot.explain(f"Waiting for samples…\n{tail.problem or ''}")
        else:
            self.slot.explain(None)
            view = self.kinds.value, self.measures.value, self._chosen, self._editor.bad_channels
            if (checks, view) != self._drawn:
                self._drawn = checks, view
                self._draw(checks)

    def _draw(self, checks: Checks) -> None:
        kinds = {TYPE_NAMES[kind]: kind for kind in checks.by_type}
        self.kinds.offer(list(kinds))
        self.kinds.setVisible(len(kinds) > 1)
        check, picks = checks.by_type[kind := kinds[self.kinds.value]], checks.sensors.groups[kind]
        measures, names = _measures(check, kind), checks.sensors.names[picks].tolist()
        self.measures.offer(list(measures))
        if (wanted := (id(checks.sensors), kind)) != self._placed_for:
            self._placed_for, self.map.places = wanted, cells(checks.sensors.info, picks)
        measure, faults = measures[self.measures.value], dict(check.faults())
        is_faulty = np.any([faults[fault] for fault in measure.faults], axis=0)
        shades = _SHADES.mapToQColor(np.nan_to_num(measure.values / measure.top).clip(0, 1))
        self.map.cells = [
            Cell(
                name, _number(value), QColor(theme.AMBER) if odd else shade, name in self._editor.bad_channels
            )
            for name, value, odd, shade in zip(names, measure.values, is_faulty, shades, strict=True)
        ]
        worst = int(np.argmax(is_faulty if is_faulty.any() else np.nan_to_num(measure.values)))
        self.map.chosen = names.index(self._chosen) if self._chosen in names else worst
        self.map.update()
        median = f"median {_number(float(np.nanmedian(measure.values)))} {measure.unit}"
        self.scale.setText(f"{measure.meaning} · {median} · brighter is more, amber stands out · nose up")
        self._draw_channel(check, kind, names[self.map.chosen], measures)
        self._list_suspects(checks)

    def _draw_channel(self, check: SensorCheck, kind: str, name: str, measures: dict[str, _Measure]) -> None:
        (unit, scale), place, shown = unit_of(kind), self.map.chosen, check.frequencies >= 1
        usual, own = (
            np.log10(np.nan_to_num(each[shown]) * scale + 1e-9)
            for each in (np.nanmedian(check.spectra, axis=0), check.spectra[place])
        )
        across, colours = (
            np.log10(check.frequencies[shown]),
            {"median": theme.MUTED, name: theme.series_colour(0)},
        )
        self.spectrum.draw([(across, usual, theme.MUTED), (across, own, colours[name])])
        low, high = np.floor(np.quantile(usual, 0.3)) - 1, np.ceil(max(usual.max(), own.max()))
        self.spectrum.box.setRange(xRange=across[[0, -1]], yRange=(low, high), padding=0)
        self.channel_card.title.setText("Spectrum")
        self.channel_card.detail.setText(f"{unit}/√Hz")
        self.channel_card.set_legend(colours)
        self.mark.present(name)
        values = (
            f"{title.lower()} {_number(each.values[place])} {each.unit}" for title, each in measures.items()
        )
        self.numbers.setText(f"{name}: {', '.join(values)}")

    def _list_suspects(self, checks: Checks) -> None:
        lines = [
            line
            for kind, check in checks.by_type.items()
            for line in _suspects(check, checks.sensors.names[checks.sensors.groups[kind]])
        ]
        more = [f"and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
        self.suspects.setText(
            "\n".join([*lines[:_MOST_LISTED], *more]) or "No channel stands out from the others."
        )

    def _choose(self, index: int) -> None:
        self._chosen = self.map.cells[index].name


def _suspects(check: SensorCheck, names: NDArray[np.str_]) -> list[str]:
    found: dict[int, list[str]] = {}
    for fault, has_it in check.faults():
        for place in np.flatnonzero(has_it).tolist():
            partner = f" to {names[check.nearest[place]]}" if fault == "bridged" else ""
            found.setdefault(place, []).append(fault + partner)
    return [f"{names[place]}: {', '.join(faults)}" for place, faults in found.items()]


def _number(value: float) -> str:
    return two_digits(round(value, 2)) if np.isfinite(value) else "–"
