"""The recording as it comes in, with its markers and trigger codes, drawn as an image."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from PySide6.QtCore import QLineF, QPointF, QRect, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QWheelEvent
from PySide6.QtWidgets import QApplication, QScrollBar, QWidget

from rigctl.acquisition.options import ReadOptions
from rigctl.pipeline.figures.channels import UNITS, unit_of
from rigctl.session.control.messages import Status
from rigctl_analysis.averaging import Filter

from ..words import two_digits
from . import theme
from .editor import Editor, MarkButton
from .scene import ChannelGroups, Page, PlotScene
from .tail import DisplayFilter, Envelope, Tail
from .widgets import Button, Card, Choice, Toggle, boxed, column, row

_LEFT, _TOP, _BOTTOM = 84, 18, 34  # for names, markers, and trigger codes over the time
_THINNEST_TRACE = 7  # pixels; thinner lanes show the amplitude as brightness
_SHADES = 127  # of each of the two colours: for good channels, then for bad ones


def _ramp(colour: str) -> list[int]:
    ends = np.array([QColor(end).toTuple() for end in (theme.PANEL, colour)])
    return [QColor(*shade).rgb() for shade in np.linspace(ends[0], ends[1], _SHADES + 1).astype(int).tolist()]


_COLOURS = _ramp("#a9cdea") + _ramp(theme.RED)


def paint_lanes(
    low: NDArray[np.float32], high: NDArray[np.float32], bad: NDArray[np.bool_], lane: int
) -> NDArray[np.uint8]:
    """Indices into the colours. `low` and `high` are (channel, column), with ±1 at a lane's edges."""
    if lane < _THINNEST_TRACE:
        strength = np.minimum(np.maximum(high, -low), 1)
        strength[bad] = np.maximum(strength[bad], 0.6)
        return np.asarray(
            (strength * _SHADES).astype(np.uint8) + (bad * (_SHADES + 1)).astype(np.uint8)[:, None]
        )
    top, bottom = (
        ((1 - np.clip(edge, -1, 1)) * (lane - 1) / 2 + 0.5).astype(np.int16) for edge in (high, low)
    )
    # Each column reaches to the one before it, so that the line is unbroken.
    top[:, 1:], bottom[:, 1:] = np.minimum(top[:, 1:], bottom[:, :-1]), np.maximum(bottom[:, 1:], top[:, :-1])
    rows = np.arange(lane, dtype=np.int16)[:, None]
    # Faint where it has left its lane, or a blink would look like saturation.
    ink = np.where((low > 1) | (high < -1), _SHADES * 2 // 5, _SHADES) + bad[:, None] * (_SHADES + 1)
    ink = ink.astype(np.uint8)[:, None]
    return np.asarray(((top[:, None] <= rows) & (rows <= bottom[:, None])) * ink).reshape(-1, low.shape[1])


class Traces(QWidget):
    """Filling an image costs the same for any number of channels."""

    def __init__(self, on_click: Callable[[str], None]) -> None:
        super().__init__()
        self._on_click = on_click
        self._envelope: Envelope | None = None
        self._image = QImage()
        self._lane = 1.0
        self._pointed: str | None = None
        self.names: list[str] = []
        self.bad: tuple[str, ...] = ()
        self.colours: dict[str | None, str] = {}  # by condition
        self.setMouseTracking(True)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)

    @property
    def area(self) -> QRect:
        return QRect(_LEFT, _TOP, max(self.width() - _LEFT, 1), max(self.height() - _TOP - _BOTTOM, 1))

    def present(self, envelope: Envelope, picks: NDArray[np.intp], spans: NDArray[np.float32]) -> None:
        """`spans` is half a lane for each of `picks`, in SI units."""
        self._envelope, self.names = envelope, envelope.sensors.names[picks].tolist()
        low, high = (edge[-self.area.width() :].T[picks] for edge in (envelope.low, envelope.high))
        centre = (low.mean(axis=1, keepdims=True) + high.mean(axis=1, keepdims=True)) / 2
        low, high = (low - centre) / spans[:, None], (high - centre) / spans[:, None]
        lane = self.area.height() // len(picks)
        self._lane = lane if lane >= _THINNEST_TRACE else self.area.height() / len(picks)
        pixels = np.ascontiguousarray(paint_lanes(low, high, np.isin(self.names, self.bad), lane))
        height, width = pixels.shape
        image = QImage(pixels.data, width, height, width, QImage.Format.Format_Indexed8)
        image.setColorTable(_COLOURS)
        self._image = image.convertToFormat(QImage.Format.Format_RGB32)
        self.update()

    def paintEvent(self, _: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.PANEL))
            if self._envelope:
                font, width = painter.font(), self._image.width()
                font.setPixelSize(11)
                painter.setFont(font)
                painter.drawImage(
                    QRectF(self.width() - width, _TOP, width, self._lane * len(self.names)), self._image
                )
                self._paint_names(painter)
                self._paint_time(painter, self._envelope)
                self._paint_events(painter, self._envelope)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self._pointed = self._name_at(event.position())
        self.update()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if event.button() == Qt.MouseButton.LeftButton and (name := self._name_at(event.position())):
            self._on_click(name)

    def _name_at(self, position: QPointF) -> str | None:
        index = math.floor((position.y() - _TOP) / self._lane)
        return self.names[index] if 0 <= index < len(self.names) else None

    def _paint_names(self, painter: QPainter) -> None:
        lanes = list(range(0, len(self.names), math.ceil(14 / self._lane)))
        if self.underMouse() and self._pointed in self.names:
            lanes.append(self.names.index(self._pointed))
        for lane in lanes:
            name, box = self.names[lane], QRectF(0, _TOP + (lane + 0.5) * self._lane - 7, _LEFT - 6, 14)
            if self.underMouse() and name == self._pointed:
                painter.fillRect(box, QColor(theme.LINE))
            painter.setPen(QColor(theme.RED if name in self.bad else theme.TEXT))
            painter.drawText(box, Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter, name)

    def _paint_time(self, painter: QPainter, envelope: Envelope) -> None:
        painter.setPen(QColor(theme.MUTED))
        first = max(envelope.end - self.area.width(), 0)
        for second in range(math.ceil(first / envelope.rate), int(envelope.end / envelope.rate) + 1):
            x = self.width() - envelope.end + second * envelope.rate
            painter.drawLine(QLineF(x, self.height() - 14, x, self.height()))
            painter.drawText(QPointF(x + 4, self.height() - 3), f"{second // 60}:{second % 60:02}")

    def _paint_events(self, painter: QPainter, envelope: Envelope) -> None:
        bottom, free_from = self.area.bottom(), {True: 0.0, False: 0.0}
        for event in envelope.events:
            if (x := self.width() - envelope.end + event.column) < _LEFT:
                continue
            colour = self.colours.get(event.condition, theme.MUTED)
            painter.setPen(theme.faded(colour, 0.55))
            painter.drawLine(
                QLineF(x, *((bottom - 6, x, bottom + 14) if event.is_trigger else (2, x, bottom)))
            )
            if x >= free_from[event.is_trigger]:
                painter.setPen(QColor(colour))
                painter.drawText(QPointF(x + 3, bottom + 13 if event.is_trigger else 12), event.text[:30])
                free_from[event.is_trigger] = x + 3 + painter.fontMetrics().horizontalAdvance(event.text[:30])


_LANES = {"Some": 22, "Few": 48, "All": 0}  # the least height of each, in pixels
_HIGHPASS, _LOWPASS = Filter(1.0, 1), Filter(40.0, 4)
_SPAN = 3.5  # half a lane, in standard deviations of a typical channel


class RawPage(Page):
    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self._editor = editor
        self.tail: Tail | None = None
        self._drawn: tuple[object, ...] = ()
        self._sensors: ChannelGroups | None = None
        self._groups: dict[str, NDArray[np.intp]] = {}
        self._spans: dict[str, float] = {}
        self._gain = 1.0
        self.enlarged: str | None = None
        self.traces, self.scroller = Traces(self._enlarge), QScrollBar(Qt.Orientation.Vertical)
        self.closeup, self.mark = Traces(lambda _: None), MarkButton(editor)
        self.closeup_card = Card(
            "", self.closeup, self.mark, Button("Close", lambda: self._enlarge(None), "small")
        )
        self.closeup_card.hide()
        self.highpass, self.lowpass = (
            Toggle(f"High-pass {_HIGHPASS.cutoff:g} Hz"),
            Toggle(f"Low-pass {_LOWPASS.cutoff:g} Hz"),
        )
        self.notch = Toggle("Notch")
        self.lanes = Choice(("Few", "Some", "All"))
        self.lanes.choose("Some")
        smaller, larger = (
            Button("−", lambda: self._zoom(0.5), "small"),
            Button("+", lambda: self._zoom(2), "small"),
        )
        content = boxed(row((self.traces, 1), self.scroller, spacing=4))
        filters = boxed(row(self.highpass, self.lowpass, self.notch, spacing=2))
        self.card = Card("Traces", content, filters, boxed(row(smaller, larger, spacing=2)), self.lanes)
        self.lay_out(column((self.card, 3), (self.closeup_card, 1)))

    def follow(self, status: Status) -> None:
        """Reads the current recording, also while another tab is in front."""
        if status.recording != (self.tail.path if self.tail else None):
            self.stop()
            self.tail = Tail(status.recording, status.reading or ReadOptions()) if status.recording else None

    def stop(self) -> None:
        if self.tail:
            self.tail.close()

    def present(self, status: Status, scene: PlotScene | None) -> None:
        self.traces.bad = self.closeup.bad = self._editor.bad_channels
        self.traces.colours = {name: scene.colour(name) for name in scene.conditions} if scene else {}

    def animate(self) -> None:
        if self.tail is None:
            self.slot.explain("No signal is being recorded.")
            return
        self.tail.display_filter = DisplayFilter(
            _HIGHPASS if self.highpass.isChecked() else None,
            _LOWPASS if self.lowpass.isChecked() else None,
            self.notch.isChecked(),
        )
        if (envelope := self.tail.envelope) is None or not envelope.end:
            self.slot.explain(f"Waiting for samples…\n{self.tail.problem or ''}")
        elif len(envelope.low):
            self.slot.explain(None)
            view = self.lanes.value, self.scroller.value(), self._gain, self.traces.size(), self.traces.bad
            if (wanted := (envelope.end, self.enlarged, *view)) != self._drawn:
                self._drawn = wanted
                self._draw_traces(envelope)

    def wheelEvent(self, event: QWheelEvent) -> None:
        if not self.scroller.underMouse():
            QApplication.sendEvent(self.scroller, event)

    def _draw_traces(self, envelope: Envelope) -> None:
        if envelope.sensors is not self._sensors:
            self._sensors, self._groups, self._spans = envelope.sensors, _by_type(envelope.sensors), {}
        spans = np.ones(len(envelope.sensors.names), np.float32)
        for kind, picks in self._groups.items():
            spans[picks] = self._span(envelope, kind) / self._gain
        channels = np.concatenate(list(self._groups.values()))
        lane = _LANES[self.lanes.value]
        count = min(max(self.traces.area.height() // lane, 1), len(channels)) if lane else len(channels)
        self.scroller.setRange(0, len(channels) - count)
        self.scroller.setPageStep(count)
        self.scroller.setVisible(count < len(channels))
        picks = channels[self.scroller.value() :][:count]
        self.traces.present(envelope, picks, spans[picks])
        scales = ", ".join(
            f"±{two_digits(spans[group[0]] * UNITS[kind][1])} {UNITS[kind][0]}"
            for kind, group in self._groups.items()
            if kind in UNITS and np.isin(group, picks).any()
        )
        coils = "without the head coils" if self.tail and self.tail.has_coils else ""
        parts = (f"{count} of {len(channels)}", scales, coils, "a click enlarges")
        self.card.detail.setText(" · ".join(filter(None, parts)))
        self._draw_closeup(envelope)

    def _enlarge(self, name: str | None) -> None:
        self.enlarged = name
        self.closeup_card.setVisible(name is not None)

    def _draw_closeup(self, envelope: Envelope) -> None:
        """At a scale that holds all of it."""
        if self.enlarged and len(place := np.flatnonzero(envelope.sensors.names == self.enlarged)):
            low, high = (edge[-self.closeup.area.width() :, place] for edge in (envelope.low, envelope.high))
            centre = (low.mean() + high.mean()) / 2
            span = max(high.max() - centre, centre - low.min()) or np.float32(1)
            unit, scale = unit_of(envelope.sensors.info.get_channel_types(place)[0])
            self.closeup.present(envelope, place, np.array([span], np.float32))
            self.closeup_card.title.setText(self.enlarged)
            self.closeup_card.detail.setText(f"±{two_digits(float(span) * scale)} {unit}")
            self.mark.present(self.enlarged)

    def _span(self, envelope: Envelope, kind: str) -> float:
        """One for all of a type, so that a noisy or flat channel stands out. It moves only when far off."""
        recent = np.vstack([edge[-600::5, self._groups[kind]] for edge in (envelope.low, envelope.high)])
        wanted = _SPAN * float(np.median(recent.std(axis=0, dtype=float))) or 1.0
        if not 0.6 < wanted / self._spans.get(kind, np.inf) < 1.6:
            self._spans[kind] = wanted
        return self._spans[kind]

    def _zoom(self, factor: float) -> None:
        self._gain = min(max(self._gain * factor, 1 / 64), 64)


def _by_type(sensors: ChannelGroups) -> dict[str, NDArray[np.intp]]:
    """The sensors, then eyes, heart and the like. Triggers are drawn as events."""
    types = np.array(sensors.info.get_channel_types())
    kinds = [kind for kind in dict.fromkeys([*UNITS, *types.tolist()]) if kind in types and kind != "stim"]
    return {kind: np.flatnonzero(types == kind) for kind in kinds or ["stim"]}
