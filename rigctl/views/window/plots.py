"""Plots that keep their own range and fill quickly: curves in time, and the head with its dipole or field."""

from collections.abc import Callable, Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPainterPath, QPen, QTransform
from PySide6.QtWidgets import QGraphicsItem, QSizePolicy

from rigctl.pipeline.figures.geometry import HEAD_VIEWS, FieldMap, HeadView
from rigctl_analysis.arrays import Array

from . import theme
from .scene import PlotScene, peak

Colour = str | QColor
Curve = tuple[Array, Array, Colour]  # x and y; where y has rows, each is a line of its own

# A wider pen takes a hundred times as long as drawing a line again beside itself.
_BOLD = ((-0.3, -0.3), (0.3, -0.3), (0.0, 0.4))


class Curves(pg.GraphicsObject):  # type: ignore[misc]
    """All the lines of a plot as one item, drawn only with the pen that Qt draws quickly: one pixel wide."""

    def __init__(self) -> None:
        super().__init__()
        self.paths: list[tuple[QPainterPath, QPen]] = []
        self._bold = False
        self._bounds = QRectF()
        # So that a cursor moves over the lines without their being drawn again.
        self.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)

    def replace(self, lines: Sequence[Curve], *, bold: bool) -> None:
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


class Plot(pg.GraphicsView):  # type: ignore[misc]
    """A view and two axes. A PlotWidget would also build menus, which slow the window's opening."""

    def __init__(self, x_label: str = "", *, axes: bool = True, logarithmic: bool = False) -> None:
        super().__init__()
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setCentralItem(grid := pg.GraphicsLayout())
        self.box = grid.addViewBox(0, 1, enableMenu=False, enableMouse=False)
        self.box.disableAutoRange()
        self.lines = Curves()
        self.box.addItem(self.lines)
        self._extent = 0.0
        grid.setSpacing(0)
        grid.setContentsMargins(0, 7 * axes, 7 * axes, 1)
        if axes:
            self._y_axis, x_axis = self._axis("left"), self._axis("bottom")
            self._y_axis.setWidth(44)
            self._y_axis.setTickDensity(0.8)
            x_axis.setLabel(x_label)
            for axis in (x_axis, self._y_axis) if logarithmic else ():
                axis.setLogMode(True)
                axis.setStyle(maxTextLevel=0)
            grid.addItem(self._y_axis, 0, 0)
            grid.addItem(x_axis, 1, 1)

    def _axis(self, side: str) -> pg.AxisItem:
        axis = pg.AxisItem(side, pen=theme.LINE, textPen=theme.MUTED, linkView=self.box)
        axis.enableAutoSIPrefix(False)
        axis.setStyle(maxTickLevel=1, tickLength=4)
        return axis

    def draw(self, lines: Sequence[Curve], *, bold: bool = True) -> None:
        """Replaces the lines. Bold ones cost too much for hundreds of channels."""
        self.lines.replace(lines, bold=bold)

    def set_height(self, largest: float) -> None:
        """The next of a few round scales, so that plots which are given one value have one scale."""
        self._y_axis.setStyle(showValues=bool(largest))
        extent = 2 ** (np.ceil(2 * np.log2(1.05 * largest or 1.0)) / 2)
        self.box.setYRange(-extent, extent, padding=0)

    def fit_height(self, *values: Array, signed: bool = True) -> None:
        """The scale holds still while the curves fill it fairly, so that the eye can compare trials."""
        largest = max(map(peak, values), default=0.0)
        if bool(largest) != self._y_axis.style["showValues"]:
            self._y_axis.setStyle(showValues=bool(largest))
        largest = largest or 1.0
        if not 0.7 * self._extent <= largest <= self._extent:
            self._extent = 1.1 * largest
            self.box.setYRange(-self._extent * signed, self._extent, padding=0)


class EpochPlot(Plot):
    """Against time in ms, with the stimulus and the fit window. With `on_move`, that can be dragged."""

    def __init__(
        self, on_move: Callable[[float, float], None] | None = None, *, labelled: bool = True
    ) -> None:
        super().__init__("ms" if labelled else "")
        self.box.addItem(pg.InfiniteLine(0, pen=pg.mkPen(theme.LINE)))
        self.fit_window = pg.LinearRegionItem(
            movable=on_move is not None,
            brush=theme.faded(theme.TEXT, 0.07),
            hoverBrush=theme.faded(theme.TEXT, 0.14),
            pen=pg.mkPen(theme.MUTED if on_move else None),
            hoverPen=pg.mkPen(theme.TEXT, width=3),
        )
        self.fit_window.setZValue(-1)
        self.box.addItem(self.fit_window)
        self._on_move, self._placing = on_move, False
        self.fit_window.sigRegionChangeFinished.connect(self._moved)
        if on_move:
            self.fit_window.setCursor(Qt.CursorShape.SizeHorCursor)

    def frame(self, scene: PlotScene) -> None:
        self.box.setXRange(scene.times[0], scene.times[-1], padding=0)
        self.fit_window.setVisible(scene.settings.dipole is not None)
        is_dragged = self.fit_window.moving or any(edge.moving for edge in self.fit_window.lines)
        if scene.settings.dipole and not is_dragged:
            self._placing = True
            self.fit_window.setBounds((scene.times[0], scene.times[-1]))
            self.fit_window.setRegion([1e3 * time for time in scene.settings.dipole])
            self._placing = False

    def present(
        self, scene: PlotScene, curves: Sequence[tuple[Array, Colour]], *, signed: bool = True
    ) -> None:
        """Shows these waveforms of the epoch, at a scale that holds them all."""
        self.frame(scene)
        self.draw([(scene.times, waveform, colour) for waveform, colour in curves])
        self.fit_height(*(waveform for waveform, _ in curves), signed=signed)

    def _moved(self) -> None:
        if self._on_move and not self._placing:
            self._on_move(*(float(time) / 1e3 for time in self.fit_window.getRegion()))


def thinned(values: Array, most: int) -> Array:
    """At most so many points along the last axis, each the mean of those that it stands for."""
    if (count := values.shape[-1]) <= most:
        return values
    starts = np.arange(0, count, -(-count // most))
    return np.asarray(np.add.reduceat(values, starts, axis=-1) / np.diff(starts, append=count))


_MAP_PIXELS = 288
_BANDS = 15  # their edges serve as contour lines
_SIGNED = pg.ColorMap(None, ["#b5e3ff", "#2f7fe0", theme.RAISED, "#e0662f", "#ffe0a8"])
_STRENGTH = pg.ColorMap(None, [theme.RAISED, "#e0662f", "#ffe0a8"])


class HeadPlot(Plot):
    def __init__(self, sides: tuple[str, str]) -> None:
        super().__init__(axes=False)
        self.box.setAspectLocked()
        self._sides = [pg.TextItem(text, theme.MUTED, anchor=(n, 0)) for n, text in enumerate(sides)]
        for side in self._sides:
            self.box.addItem(side)

    def centre_on(self, x: float, y: float, radius: float) -> None:
        reach = 1.17 * radius
        self.box.setRange(QRectF(x - reach, y - 1.07 * radius, 2 * reach, reach + 1.07 * radius), padding=0)
        for side, sign in zip(self._sides, (-1, 1), strict=True):
            side.setPos(x + sign * reach, y + radius)


class DipoleView(HeadPlot):
    def __init__(self, view: HeadView) -> None:
        super().__init__(view.sides)
        self._view = view
        self.dots = pg.ScatterPlotItem(pen=None)
        self.box.addItem(self.dots)

    def present(self, scene: PlotScene) -> None:
        if (sphere := scene.overview.sphere) is None:
            return
        x, y = (1e3 * sphere.origin[axis] for axis in self._view.axes)
        self.centre_on(x, y, radius := 1e3 * sphere.radius)
        cross = np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1]]]) * radius + (x, y)
        lines: list[tuple[Array, Colour]] = [(arm, theme.RAISED) for arm in cross]
        lines += [(line, theme.MUTED) for line in self._view.outline(sphere)]
        dots = []
        for condition in scene.shown:
            if dipole := condition.check.dipole:
                colour, arrow = scene.dipole_colour(condition), self._view.arrow(dipole)
                lines.append((arrow, colour))
                if dipole.has_region:
                    lines.append((self._view.confidence(dipole), colour))
                dots.append({"pos": arrow[0], "brush": colour, "size": 7})
        self.draw([(line[:, 0], line[:, 1], colour) for line, colour in lines])
        self.dots.setData(dots)


class FieldView(HeadPlot):
    def __init__(self) -> None:
        super().__init__(HEAD_VIEWS[0].sides)
        self.image, self._dots = pg.ImageItem(), pg.ScatterPlotItem(pen=None, size=2.5)
        self._dots.setBrush(theme.faded(theme.TEXT, 0.5))
        self.image.setZValue(-1)
        self.box.addItem(self.image)
        self.box.addItem(self._dots)
        self.draw([(line[:, 0], line[:, 1], theme.MUTED) for line in HEAD_VIEWS[0].unit_outline()])
        self.centre_on(0, 0, 1)
        self._map: FieldMap | None = None
        self._built_for: tuple[object, ...] = ()

    def prepare(self, scene: PlotScene, kind: str) -> bool:
        """False if these channels have no positions."""
        if (wanted := (id(scene.sensors), scene.bad, kind)) != self._built_for:
            self._built_for, self._map = wanted, FieldMap.of(scene.sensors.info, scene.bad, kind)
            if self._map:
                self._dots.setData(pos=self._map.places)
                self.image.setLookupTable(
                    (_STRENGTH if kind == "grad" else _SIGNED).getLookupTable(nPts=_BANDS)
                )
        return self._map is not None

    def present(self, sample: Array, strongest: Array) -> float:
        """The colours span the field of `strongest`, so that they mean the same at every time.

        Returns that span.
        """
        assert self._map
        limit = peak(self._map.image(np.nan_to_num(strongest))) or 1.0
        levels = (0 if self._map.kind == "grad" else -limit, limit)
        self.image.setImage(_enlarged(self._map.image(np.nan_to_num(sample))), levels=levels)
        self.image.setRect(QRectF(-1, -1, 2, 2))
        return limit


def _enlarged(image: Array) -> Array:
    """With a smooth edge where the map ends."""
    known, pixels = np.isfinite(image), np.arange(len(image))
    spread = np.exp(-0.5 * (np.linspace(0, pixels[-1], _MAP_PIXELS)[:, None] - pixels) ** 2)
    spread[spread < 1e-4] = 0
    spread /= spread.sum(axis=1, keepdims=True)
    weight = spread @ known @ spread.T
    return np.asarray(spread @ np.nan_to_num(image) @ spread.T / np.where(weight > 0.6, weight, np.nan))
