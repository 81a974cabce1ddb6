"""Plots that keep their own range, and ways to fill them quickly."""

from collections.abc import Callable, Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QSizePolicy

from rigctl_analysis.arrays import Array

from . import theme
from .lines import Line, Lines
from .scene import Scene, peak


class Plot(pg.GraphicsView):  # type: ignore[misc]
    """A view and two axes. A PlotWidget would also build menus, which slow the window's opening."""

    def __init__(self, x_label: str = "", *, axes: bool = True) -> None:
        super().__init__()
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setCentralItem(grid := pg.GraphicsLayout())
        self.box = grid.addViewBox(0, 1, enableMenu=False, enableMouse=False)
        self.box.disableAutoRange()
        self.lines = Lines()
        self.box.addItem(self.lines)
        self._extent = 0.0
        grid.setSpacing(0)
        grid.setContentsMargins(0, 7 * axes, 7 * axes, 1)
        if axes:
            self._y_axis, x_axis = self._axis("left"), self._axis("bottom")
            self._y_axis.setWidth(44)
            self._y_axis.setTickDensity(0.8)
            x_axis.setLabel(x_label)
            grid.addItem(self._y_axis, 0, 0)
            grid.addItem(x_axis, 1, 1)

    def _axis(self, side: str) -> pg.AxisItem:
        axis = pg.AxisItem(side, pen=theme.LINE, textPen=theme.MUTED, linkView=self.box)
        axis.enableAutoSIPrefix(False)
        axis.setStyle(maxTickLevel=1, tickLength=4)
        return axis

    def draw(self, lines: Sequence[Line], *, bold: bool = True) -> None:
        """Replaces the lines. Bold ones cost too much for hundreds of channels."""
        self.lines.replace(lines, bold=bold)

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
        super().__init__("ms" * labelled)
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

    def frame(self, scene: Scene) -> None:
        self.box.setXRange(scene.times[0], scene.times[-1], padding=0)
        self.fit_window.setVisible(scene.settings.dipole is not None)
        is_dragged = self.fit_window.moving or any(edge.moving for edge in self.fit_window.lines)
        if scene.settings.dipole and not is_dragged:
            self._placing = True
            self.fit_window.setBounds((scene.times[0], scene.times[-1]))
            self.fit_window.setRegion([1e3 * time for time in scene.settings.dipole])
            self._placing = False

    def _moved(self) -> None:
        if self._on_move and not self._placing:
            self._on_move(*(float(time) / 1e3 for time in self.fit_window.getRegion()))


def thinned(values: Array, most: int) -> Array:
    """At most so many points along the last axis, each the mean of those that it stands for."""
    if (count := values.shape[-1]) <= most:
        return values
    starts = np.arange(0, count, -(-count // most))
    return np.asarray(np.add.reduceat(values, starts, axis=-1) / np.diff(starts, append=count))
