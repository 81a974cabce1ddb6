"""Pictures of the head: with the dipole in it, or the field over it."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF

from rigctl.pipeline.figures.geometry import HEAD_VIEWS, FieldMap, HeadView
from rigctl_analysis.arrays import Array

from . import theme
from .lines import Colour
from .plots import Plot
from .scene import Scene, peak

_MAP_PIXELS = 288
_BANDS = 15  # their edges serve as contour lines
_SIGNED = pg.ColorMap(None, ["#b5e3ff", "#2f7fe0", theme.RAISED, "#e0662f", "#ffe0a8"])
_STRENGTH = pg.ColorMap(None, [theme.RAISED, "#e0662f", "#ffe0a8"])


class _Head(Plot):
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


class DipoleView(_Head):
    def __init__(self, view: HeadView) -> None:
        super().__init__(view.sides)
        self._view = view
        self.dots = pg.ScatterPlotItem(pen=None)
        self.box.addItem(self.dots)

    def present(self, scene: Scene) -> None:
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
                lines += [(arrow, colour), (self._view.confidence(dipole), colour)]
                dots.append({"pos": arrow[0], "brush": colour, "size": 7})
        self.draw([(line[:, 0], line[:, 1], colour) for line, colour in lines])
        self.dots.setData(dots)


class FieldView(_Head):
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

    def prepare(self, scene: Scene, kind: str) -> bool:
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
