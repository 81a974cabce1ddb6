"""Every channel's average where its sensor is, and the pinned channels enlarged at one scale."""

from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from pyqtgraph.GraphicsScene.mouseEvents import MouseClickEvent
from PySide6.QtCore import QPointF, QRectF, Qt

from rigctl.pipeline.figures.channels import TYPE_NAMES, unit_of
from rigctl.pipeline.figures.layout import cells
from rigctl_analysis.arrays import Array

from ..words import reference_words
from . import theme
from .editor import Editor, MarkButton
from .plots import Curve, EpochPlot, Plot, thinned
from .scene import Page, PlotScene, peak
from .widgets import Button, Card, Choice, Label, Toggle, boxed, column, row

_POINTS_PER_CELL = 90
_MOST_NAMES = 70
_MOST_PINNED = 5
_CORNERS = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) / 2


class Closeup(Card):
    def __init__(self, editor: Editor, unpin: Callable[[str], None]) -> None:
        self.plot, self.mark = EpochPlot(labelled=False), MarkButton(editor)
        self.unpin = Button("×", lambda: unpin(self.title.text()), "small")
        super().__init__("", self.plot, self.mark, self.unpin)


class SensorsPage(Page):
    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self.picks: NDArray[np.intp] = np.empty(0, np.intp)
        self.cells: Array = np.empty((0, 4))
        self.pinned: list[str] | None = None  # at first, what the protocol derives and measures
        self._laid_out_for: tuple[object, ...] = ()
        self._names: list[pg.TextItem] = []
        self._hovered: int | None = None  # the cell
        self.kinds, self.top = Choice(), Plot(axes=False)
        self.negative_up, self.reference = Toggle("Negative up", self.redraw), Label(style="muted", clip=True)
        self.top.box.setMouseEnabled(True, True)
        self.kinds.changed.connect(self.redraw)
        self._marker = pg.PlotCurveItem(pen=pg.mkPen(theme.TEXT))
        self.top.box.addItem(self._marker)
        self.top.scene().sigMouseMoved.connect(self._hover)
        self.top.scene().sigMouseClicked.connect(self._click)
        content = boxed(column((self.top, 1), self.reference, spacing=2))
        card = Card(
            "Channels", content, self.negative_up, self.kinds, detail="a click pins · the wheel zooms"
        )
        # The last shows the channel under the mouse.
        self.closeups = [Closeup(editor, self._toggle_pin) for _ in range(_MOST_PINNED + 1)]
        self.lay_out(row((card, 5), (column(*((each, 1) for each in self.closeups)), 2)))

    def draw(self, scene: PlotScene) -> None:
        groups = scene.sensors.groups
        options = {"All MEG": ["grad", "mag"]} if {"grad", "mag"} <= groups.keys() else {}
        options |= {TYPE_NAMES[kind]: [kind] for kind in groups}
        self.kinds.offer(list(options))
        kinds, settings = options[self.kinds.value], scene.settings
        derived = np.flatnonzero(np.isin(scene.sensors.names, list(settings.derivations)))
        if self.pinned is None:
            asked_for = dict.fromkeys([*settings.measured, *settings.derivations])
            self.pinned = [name for name in asked_for if name in scene.sensors.names][:_MOST_PINNED]
        self.reference.setText(
            f"EEG reference: {reference_words(settings.reference)}" if "eeg" in groups else ""
        )
        if (wanted := (id(scene.sensors), *kinds)) != self._laid_out_for:
            self._laid_out_for = wanted
            self._place(
                scene, np.concatenate([groups[kind] for kind in kinds] + [derived] * ("eeg" in kinds))
            )
        limits = np.ones(len(scene.sensors.names))
        for kind in kinds:
            largest = (peak(average[scene.good(kind)]) for average in scene.averages.values())
            limits[groups[kind]] = max(largest, default=0.0) or 1.0
        limits[derived] = limits[groups["eeg"][0]] if "eeg" in groups else 1.0
        limits *= -1 if self.negative_up.isChecked() else 1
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
        names, types = scene.sensors.names.tolist(), scene.sensors.types
        best = int(np.argmax(scene.sensors.names[self.picks] == scene.focus.best_channel))
        cell, pinned = best if self._hovered is None else self._hovered, self.pinned or []
        self._marker.setData(*(corners[0] for corners in _frames(self.cells[[cell]])))
        channels = [*map(names.index, pinned), int(self.picks[cell])]
        units = [unit_of(types[channel]) for channel in channels]
        curves = [
            [(average[channel] * unit.scale, scene.colour(name)) for name, average in scene.averages.items()]
            for channel, unit in zip(channels, units, strict=True)
        ]
        for rank, closeup in enumerate(self.closeups):
            closeup.setVisible(rank < len(channels))
            if rank < len(channels):
                name, is_pinned = names[channels[rank]], rank < len(pinned)
                closeup.title.setText(name)
                closeup.detail.setText(
                    units[rank].name + " · bad" * (name in scene.bad) + " · not pinned" * (not is_pinned)
                )
                closeup.mark.present(name)
                for button in (closeup.mark, closeup.unpin):
                    button.setVisible(is_pinned)
                closeup.plot.box.invertY(self.negative_up.isChecked())
                closeup.plot.frame(scene)
                closeup.plot.draw([(scene.times, *curve) for curve in curves[rank]])
                # One scale for the pinned channels of a unit. Another channel has it too, if it fits.
                alike = [
                    own
                    for own, unit in zip(curves[: len(pinned)], units, strict=False)
                    if unit == units[rank]
                ]
                largest = max(
                    (peak(values) for own in (*alike, curves[rank]) for values, _ in own), default=0.0
                )
                closeup.plot.set_height(largest)

    def _toggle_pin(self, name: str) -> None:
        pinned = self.pinned or []
        self.pinned = (
            [each for each in pinned if each != name] if name in pinned else [*pinned, name][-_MOST_PINNED:]
        )
        self.redraw()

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
            self._toggle_pin(str(self.scene.sensors.names[self.picks[cell]]))


def _frames(boxes: Array, *, crossed: bool = False) -> tuple[Array, Array]:
    across, up = _CORNERS[:, [0, 1, 2, 3, 0, 2, 1, 3]] if crossed else _CORNERS
    x, y, width, height = boxes.T[..., None]
    return x + width * across, y + height * up
