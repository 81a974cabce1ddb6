"""The average at a glance: butterflies, global field power, the field at a cursor, and the dipole."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from rigctl.pipeline.figures.channels import TYPE_NAMES, field_power, unit_of
from rigctl.pipeline.figures.geometry import HEAD_VIEWS

from ..words import check_words, two_digits
from . import theme
from .editor import Editor
from .plots import DipoleView, EpochPlot, FieldView, thinned
from .scene import NO_TRIAL, Page, PlotScene
from .widgets import Button, Card, Choice, Label, boxed, column, row

_MOST_POINTS = 400
_KINDS = {kind.upper(): kind for kind in ("mag", "grad", "eeg", "other")}


class ResponsePage(Page):
    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self._editor = editor
        self._held_at: float | None = None  # ms; None while the cursor follows the peak
        self._strongest = 0  # the sample
        self._butterflies_of: PlotScene | None = None
        self.cursors: list[pg.InfiniteLine] = []
        self.butterflies = {kind: self._epoch_plot(labelled=False) for kind in TYPE_NAMES}
        self._cards = {kind: Card(TYPE_NAMES[kind], plot) for kind, plot in self.butterflies.items()}
        self.power, self.field, self.head = self._epoch_plot(), FieldView(), DipoleView(HEAD_VIEWS[0])
        self.kind = Choice()
        self.kind.changed.connect(self.redraw)
        self.to_peak = Button("Cursor to peak", lambda: self._hold_cursor(None), "small")
        self.add_window = Button("Fit a dipole", self._add_fit_window, "small")
        self.power_card = Card("Global field power", self.power, self.add_window, self.to_peak)
        self.scale, self.finding = Label(style="muted", clip=True), Label(wrap=True)
        for caption in (self.scale, self.finding):
            caption.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.field_card = Card("Field", boxed(column((self.field, 1), self.scale, spacing=0)), self.kind)
        self.head_card = Card("Dipole", boxed(column((self.head, 1), self.finding, spacing=0)))
        curves = column(*((card, 1) for card in (*self._cards.values(), self.power_card)))
        self.lay_out(row((curves, 7), (column((self.field_card, 1), (self.head_card, 1)), 3)))

    def draw(self, scene: PlotScene) -> None:
        self.kind.offer([name for name, kind in _KINDS.items() if kind in scene.sensors.groups])
        for kind, card in self._cards.items():
            card.setVisible(kind in scene.sensors.groups)
            if kind in scene.sensors.groups:
                self._draw_butterfly(scene, kind)
        self._butterflies_of = scene
        self._draw_power(scene, _KINDS[self.kind.value])
        self._draw_field()
        self.add_window.setVisible(scene.settings.dipole is None)
        self.head_card.slot.explain(_why_no_head(scene))
        self.head.present(scene)
        self.finding.setText(check_words(scene.focus.check))

    def _draw_butterfly(self, scene: PlotScene, kind: str) -> None:
        plot, (unit, factor), picks = self.butterflies[kind], unit_of(kind), scene.good(kind)
        plot.frame(scene)
        # It is the costliest plot, and most news is of another condition.
        before = self._butterflies_of
        if before and before.focus is scene.focus and before.bad == scene.bad:
            return
        if scene.focus.average is None:
            self._cards[kind].detail.setText(NO_TRIAL)
            plot.draw([])
            plot.fit_height()
            return
        self._cards[kind].detail.setText(f"{unit} · {scene.focus.name}")
        values = thinned(scene.focus.average[picks], _MOST_POINTS) * factor
        colour = theme.faded(scene.colour(scene.focus.name), 0.7 if len(picks) > 32 else 1)
        plot.draw([(thinned(scene.times, _MOST_POINTS), values, colour)], bold=False)
        plot.fit_height(values)

    def _draw_power(self, scene: PlotScene, kind: str) -> None:
        (unit, factor), picks = unit_of(kind), scene.good(kind)
        powers = {name: field_power(average[picks] * factor) for name, average in scene.averages.items()}
        self.power_card.detail.setText(unit)
        self.power.present(
            scene, [(power, scene.colour(name)) for name, power in powers.items()], signed=False
        )
        if scene.focus.name in powers:
            self._strongest = int(np.argmax(np.nan_to_num(powers[scene.focus.name]) * (scene.times >= 0)))

    def _draw_field(self) -> None:
        if (scene := self.scene) is None:
            return
        kind, average, dipole = _KINDS[self.kind.value], scene.focus.average, scene.focus.check.dipole
        peak_time = 1e3 * dipole.latency if dipole else scene.times[self._strongest]
        sample = int(np.abs(scene.times - (peak_time if self._held_at is None else self._held_at)).argmin())
        for cursor in self.cursors:
            cursor.setVisible(average is not None)
            cursor.setValue(scene.times[sample])
        self.to_peak.setEnabled(self._held_at is not None)
        self.field_card.detail.setText("" if average is None else f"{scene.times[sample]:.4g} ms")
        if not self.field.prepare(scene, kind):
            self.field_card.slot.explain("A field map needs sensor positions. Give --sensors FILE.")
        elif average is None:
            self.field_card.slot.explain(NO_TRIAL)
        else:
            self.field_card.slot.explain(None)
            limit = self.field.present(average[:, sample], average[:, self._strongest])
            span = f"{two_digits(limit)} {unit_of(kind)[0]}"
            self.scale.setText(f"0 to {span}" if kind == "grad" else f"±{span}, orange is positive")

    def _epoch_plot(self, *, labelled: bool = True) -> EpochPlot:
        plot = EpochPlot(self._editor.move_fit_window, labelled=labelled)
        cursor = pg.InfiniteLine(
            movable=True, pen=pg.mkPen(theme.TEXT), hoverPen=pg.mkPen(theme.TEXT, width=3)
        )
        cursor.addMarker("v", position=1, size=9)
        cursor.setZValue(10)
        cursor.sigDragged.connect(lambda line: self._hold_cursor(line.value()))
        plot.box.addItem(cursor)
        plot.scene().sigMouseClicked.connect(
            lambda click: self._hold_cursor(plot.box.mapSceneToView(click.scenePos()).x())
        )
        self.cursors.append(cursor)
        return plot

    def _hold_cursor(self, time: float | None) -> None:
        self._held_at = time
        self._draw_field()

    def _add_fit_window(self) -> None:
        time = float(self.cursors[0].value()) / 1e3
        self._editor.move_fit_window(time - 0.015, time + 0.015)


def _why_no_head(scene: PlotScene) -> str | None:
    if scene.overview.sphere:
        return None
    why = scene.focus.check.no_dipole
    return f"No dipole: {why[0].lower()}{why[1:]}" if why else "No dipole yet"
