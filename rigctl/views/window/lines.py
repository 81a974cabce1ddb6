"""All the lines of a plot as one item, drawn only with the pen that Qt draws quickly: one pixel wide."""

from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF
from PySide6.QtGui import QColor, QPainter, QPainterPath, QPen, QTransform
from PySide6.QtWidgets import QGraphicsItem

from rigctl_analysis.arrays import Array

Colour = str | QColor
Line = tuple[Array, Array, Colour]  # x and y; where y has rows, each is a line of its own

# A wider pen takes a hundred times as long as drawing a line again beside itself.
_BOLD = ((-0.3, -0.3), (0.3, -0.3), (0.0, 0.4))


class Lines(pg.GraphicsObject):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.paths: list[tuple[QPainterPath, QPen]] = []
        self._bold = False
        self._bounds = QRectF()
        # So that a cursor moves over the lines without their being drawn again.
        self.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)

    def replace(self, lines: Sequence[Line], *, bold: bool) -> None:
        self._bold = bold
        self.paths = [(_path(x, y), _pen(colour, passes=len(_BOLD) if bold else 1)) for x, y, colour in lines]
        self.update()

    def viewTransformChanged(self) -> None:
        super().viewTransformChanged()
        self.prepareGeometryChange()
        self._bounds = self.viewRect() or QRectF()

    def boundingRect(self) -> QRectF:
        return self._bounds

    def paint(self, painter: QPainter, *_: object) -> None:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing, self._bold)
        to_pixels = painter.transform()
        for path, pen in self.paths:
            painter.setPen(pen)
            for shift in _BOLD if self._bold else ((0.0, 0.0),):
                painter.setTransform(to_pixels * QTransform.fromTranslate(*shift))
                painter.drawPath(path)


def _path(x: Array, y: Array) -> QPainterPath:
    across, up = np.broadcast_arrays(x, np.atleast_2d(y))
    whole = np.isfinite(up).all(axis=1)
    path = QPainterPath()
    path.reserve(up.size)
    polygon = pg.functions.create_qpolygonf(up.shape[1])
    points = pg.functions.ndarray_from_qpolygonf(polygon)
    for row in np.flatnonzero(whole):
        points[:, 0], points[:, 1] = across[row], up[row]
        path.addPolygon(polygon)
    return path


def _pen(colour: Colour, passes: int) -> QPen:
    shade = QColor(colour)
    shade.setAlphaF(1 - (1 - shade.alphaF()) ** (1 / passes))  # the passes add up to the opacity asked for
    return QPen(shade, 0)
