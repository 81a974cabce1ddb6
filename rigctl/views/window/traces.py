"""Raw traces, one column of pixels at a time. Filling an image costs the same for any number of channels."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from PySide6.QtCore import QLineF, QPointF, QRect, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import QWidget

from . import theme
from .tail import Envelope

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
    ink = (_SHADES + bad * (_SHADES + 1)).astype(np.uint8)[:, None, None]
    return np.asarray(((top[:, None] <= rows) & (rows <= bottom[:, None])) * ink).reshape(-1, low.shape[1])


class Traces(QWidget):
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
