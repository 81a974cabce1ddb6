"""Every channel's average where its sensor is, with those nearest to the mouse enlarged."""

import mne
import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from pyqtgraph.GraphicsScene.mouseEvents import MouseClickEvent
from PySide6.QtCore import QPointF, QRectF, Qt

from rigctl.pipeline.figures.channels import TYPE_NAMES, unit_of
from rigctl.pipeline.figures.geometry import top_view
from rigctl_analysis.arrays import Array

from . import theme
from .editor import Editor
from .plots import Curve, EpochPlot, Plot, thinned
from .scene import Page, PlotScene, peak
from .widgets import Card, Choice, column, row

_POINTS_PER_CELL = 90
_MOST_NAMES = 70
_CORNERS = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) / 2


class SensorsPage(Page):
    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self._editor = editor
        self.picks: NDArray[np.intp] = np.empty(0, np.intp)
        self.cells: Array = np.empty((0, 4))
        self._laid_out_for: tuple[object, ...] = ()
        self._names: list[pg.TextItem] = []
        self._hovered: int | None = None  # the cell
        self.kinds, self.top = Choice(), Plot(axes=False)
        self.top.box.setMouseEnabled(True, True)
        self.kinds.changed.connect(self.redraw)
        self._marker = pg.PlotCurveItem(pen=pg.mkPen(theme.TEXT))
        self.top.box.addItem(self._marker)
        self.top.scene().sigMouseMoved.connect(self._hover)
        self.top.scene().sigMouseClicked.connect(self._click)
        card = Card("Channels", self.top, self.kinds, detail="Click marks bad or good · wheel zooms")
        self.closeups = [(Card("", plot), plot) for plot in (EpochPlot(labelled=n == 2) for n in range(3))]
        self.lay_out(row((card, 3), (column(*((card, 1) for card, _ in self.closeups)), 1)))

    def draw(self, scene: PlotScene) -> None:
        groups = scene.sensors.groups
        options = {"All MEG": ["grad", "mag"]} if {"grad", "mag"} <= groups.keys() else {}
        options |= {TYPE_NAMES[kind]: [kind] for kind in groups}
        self.kinds.offer(list(options))
        kinds = options[self.kinds.value]
        if (wanted := (id(scene.sensors), *kinds)) != self._laid_out_for:
            self._laid_out_for = wanted
            self._place(scene, np.concatenate([groups[kind] for kind in kinds]))
        limits = np.ones(len(scene.sensors.names))
        for kind in kinds:
            largest = (peak(average[scene.good(kind)]) for average in scene.averages.values())
            limits[groups[kind]] = max(largest, default=0.0) or 1.0
        bad = np.isin(scene.sensors.names[self.picks], scene.bad)
        lines: list[Curve] = [(*_frames(self.cells[~bad]), theme.RAISED)]
        good, (x, y, width, height) = self.picks[~bad], self.cells[~bad].T[..., None]
        for name, average in scene.averages.items():
            values = thinned(average[good], _POINTS_PER_CELL) / limits[good, None]
            across = x + width * np.linspace(-0.47, 0.47, values.shape[1])
            lines.append((across, y + 0.7 * height * values, scene.colour(name)))
        self.top.draw([*lines, (*_frames(self.cells[bad], crossed=True), theme.RED)], bold=False)
        self._draw_closeups(scene)

    def _place(self, scene: PlotScene, picks: NDArray[np.intp]) -> None:
        self.picks, self.cells, self._hovered = picks, cells(scene.sensors.info, picks), None
        centres, halves = self.cells[:, :2], self.cells[:, 2:] / 2
        low, high = (centres - halves).min(axis=0), (centres + halves).max(axis=0)
        low, high = low - 0.02, high + 0.02
        self.top.box.setLimits(xMin=low[0], xMax=high[0], yMin=low[1], yMax=high[1])
        self.top.box.setRange(QRectF(*low, *(high - low)), padding=0)
        while self._names:
            self.top.box.removeItem(self._names.pop())
        font = self.font()
        font.setPixelSize(10)
        for channel, centre, half in (
            zip(picks, centres, halves, strict=True) if len(picks) <= _MOST_NAMES else ()
        ):
            name = pg.TextItem(scene.sensors.names[channel][:12], theme.MUTED, anchor=(0.05, 0.2))
            name.setFont(font)
            name.setPos(centre[0] - half[0], centre[1] + half[1])
            self.top.box.addItem(name)
            self._names.append(name)

    def _draw_closeups(self, scene: PlotScene) -> None:
        best = int(np.argmax(scene.sensors.names[self.picks] == scene.focus.best_channel))
        cell = best if self._hovered is None else self._hovered
        nearest = np.linalg.norm(self.cells[:, :2] - self.cells[cell, :2], axis=1).argsort()
        self._marker.setData(*(corners[0] for corners in _frames(self.cells[[cell]])))
        for (card, plot), channel in zip(self.closeups, self.picks[nearest], strict=False):
            name, (unit, factor) = str(scene.sensors.names[channel]), unit_of(scene.sensors.kind_of(channel))
            card.title.setText(name)
            card.detail.setText(f"{unit} · bad" if name in scene.bad else unit)
            plot.present(
                scene, [(average[channel] * factor, scene.colour(c)) for c, average in scene.averages.items()]
            )
        for rank, (card, _) in enumerate(self.closeups):
            card.setVisible(rank < len(self.picks))

    def _cell_at(self, position: QPointF) -> int | None:
        point = self.top.box.mapSceneToView(position)
        distances = (np.abs(self.cells[:, :2] - (point.x(), point.y())) / self.cells[:, 2:]).max(axis=1)
        return int(distances.argmin()) if distances.min(initial=1) <= 0.5 else None

    def _hover(self, position: QPointF) -> None:
        if self.scene and (cell := self._cell_at(position)) not in (None, self._hovered):
            self._hovered = cell
            self._draw_closeups(self.scene)

    def _click(self, click: MouseClickEvent) -> None:
        cell = self._cell_at(click.scenePos())
        if self.scene and cell is not None and click.button() == Qt.MouseButton.LeftButton:
            self._editor.toggle_channel(str(self.scene.sensors.names[self.picks[cell]]))


def _frames(boxes: Array, *, crossed: bool = False) -> tuple[Array, Array]:
    across, up = _CORNERS[:, [0, 1, 2, 3, 0, 2, 1, 3]] if crossed else _CORNERS
    x, y, width, height = boxes.T[..., None]
    return x + width * across, y + height * up


_SAME_PLACE = 0.015
_FILL = 0.92


def cells(info: mne.Info, picks: NDArray[np.intp]) -> Array:
    """Rows of (x, y, width, height), from each cell's centre. Channels with no position get a grid."""
    places = top_view(info, picks)
    if places is None:
        return _grid(len(picks), int(np.ceil(np.sqrt(len(picks)))), top=1, height=2)
    placed, result = ~np.isnan(places[:, 0]), np.empty((len(picks), 4))
    result[placed] = _around(places[placed], np.array(info.get_channel_types(picks))[placed] == "mag")
    if rest := int((~placed).sum()):
        result[~placed] = _grid(rest, 12, top=-1.15, height=0.15 * np.ceil(rest / 12))
    return result


def _around(places: Array, is_magnetometer: NDArray[np.bool_]) -> Array:
    """Sensors of one place share it: gradiometers one above the other, the magnetometer beside them."""
    apart = np.abs(places[:, None] - places).max(axis=2)
    site = (apart < _SAME_PLACE).argmax(axis=1)
    nearest = np.where(apart < _SAME_PLACE, np.inf, apart).min(axis=1)
    size = _FILL * min(float(np.quantile(nearest, 0.25, method="lower")), 0.5)
    result = np.empty((len(places), 4))
    for first in np.unique(site):
        stacks = [np.flatnonzero((site == first) & (is_magnetometer == side)) for side in (False, True)]
        stacks = [stack for stack in stacks if len(stack)]
        width, height = size / len(stacks), size / max(map(len, stacks))
        for across, stack in enumerate(stacks):
            for down, channel in enumerate(stack):
                offset = (across - (len(stacks) - 1) / 2) * width, ((len(stack) - 1) / 2 - down) * height
                result[channel] = (*(places[first] + offset), width, height)
    return result


def _grid(count: int, columns: int, *, top: float, height: float) -> Array:
    down, across = np.divmod(np.arange(count), columns)
    step = np.array([2 / columns, height / (down[-1] + 1)])
    centres = np.column_stack([-1 + (across + 0.5) * step[0], top - (down + 0.5) * step[1]])
    return np.column_stack([centres, np.tile(_FILL * step, (count, 1))])
