"""Whether the average can be trusted: its halves, its growth, what was rejected, and the timing."""

from collections import Counter

import numpy as np
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QWidget

from rigctl.pipeline.figures.channels import unit_of
from rigctl.session.control.messages import Status

from ..words import capitalised, timing_words
from . import theme
from .plots import EpochPlot, Plot
from .scene import Page, PlotScene, why_no_analysis
from .widgets import Card, Label, boxed, column, row


class QualityPage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.history: dict[str, dict[int, float]] = {}  # of each condition: the SNR by accepted trials
        self.halves, self.growth, self.timing = EpochPlot(), Plot("accepted trials"), Plot("latest trials")
        self.reasons, self.channels, self.timing_summary = Bars(), Bars(), Label(style="muted", wrap=True)
        self.halves_card = Card("Odd and even", self.halves)
        self._growth_card = Card("Signal to noise", self.growth, detail="noise alone gives about 1")
        self._reasons_card = Card("Rejected, by reason", self.reasons)
        self._channels_card = Card("Rejected, by channel", self.channels)
        self.timing_card = Card(
            "Timing", boxed(column(self.timing_summary, (self.timing, 1), spacing=2)), detail="ms"
        )
        self._of_analysis = (self.halves_card, self._growth_card, self._reasons_card, self._channels_card)
        rejections = row((self._reasons_card, 1), (self._channels_card, 1))
        left, right = (self.halves_card, rejections), (self._growth_card, self.timing_card)
        self.lay_out(row(*((column((upper, 1), (lower, 1)), 1) for upper, lower in (left, right))))

    def remember(self, status: Status) -> None:
        """Notes each condition's SNR, also while another tab is in front."""
        for name, condition in status.conditions.items():
            if condition.check.snr is not None and not condition.is_contrast:
                points = self.history.setdefault(name, {})
                while points and next(reversed(points)) > condition.accepted:  # a rebuild rejected more
                    points.popitem()
                points[condition.accepted] = condition.check.snr

    def present(self, status: Status, scene: PlotScene | None) -> None:
        self._draw_timing(status)
        if scene:
            self._draw_halves(scene)
            self._draw_growth(scene)
            self._draw_rejections(scene)
        else:
            for card in self._of_analysis:
                card.slot.explain(why_no_analysis(status).splitlines()[0])

    def _draw_halves(self, scene: PlotScene) -> None:
        focus, card = scene.focus, self.halves_card
        if focus.halves is None or focus.best_channel is None:
            card.slot.explain(
                "A contrast has no trials" if focus.is_contrast else "It needs two accepted trials"
            )
            card.detail.clear()
            card.set_legend({})
            return
        unit, factor = unit_of(
            scene.sensors.kind_of(scene.sensors.info["ch_names"].index(focus.best_channel))
        )
        colours, halves = {"odd": scene.colour(focus.name), "even": theme.TEXT}, focus.halves * factor
        card.slot.explain(None)
        card.detail.setText(f"{focus.best_channel} · {unit}")
        card.set_legend(colours)
        self.halves.present(scene, list(zip(halves, colours.values(), strict=True)))

    def _draw_growth(self, scene: PlotScene) -> None:
        curves = {
            c.name: np.array(list(points.items())).T
            for c in scene.shown
            if (points := self.history.get(c.name))
        }
        self._growth_card.slot.explain(None if curves else "It needs a few accepted trials")
        most = max((trials[-1] for trials, _ in curves.values()), default=1)
        noise = (np.array([0.0, 2 * most]), np.ones(2), theme.LINE)
        self.growth.draw([noise, *((x, y, scene.colour(name)) for name, (x, y) in curves.items())])
        self.growth.box.setXRange(0, 10 * (most // 10 + 1), padding=0)
        self.growth.fit_height(np.ones(1), *(snr for _, snr in curves.values()), signed=False)

    def _draw_rejections(self, scene: PlotScene) -> None:
        self.reasons.counts, self.channels.counts = Counter(), Counter()
        for (_, reason, channel), count in scene.overview.rejections.items():
            self.reasons.counts[reason] += count
            if channel:
                self.channels.counts[channel] += count
        presented = sum(c.presented for c in scene.conditions.values() if not (c.is_contrast or c.is_further))
        self._reasons_card.detail.setText(f"{self.reasons.counts.total()} of {presented}")
        for card, bars in ((self._reasons_card, self.reasons), (self._channels_card, self.channels)):
            card.slot.explain(None if bars.counts else "None")
            bars.update()

    def _draw_timing(self, status: Status) -> None:
        if not status.onset_errors:
            self.timing_card.slot.explain(
                "No stimulus yet" if status.stimulates else "Other software stimulates"
            )
            return
        errors = np.abs(status.onset_errors) * 1e3
        self.timing_card.slot.explain(None)
        self.timing_summary.setText(capitalised(timing_words(status.onset_errors)))
        self.timing.draw([(np.arange(1.0, len(errors) + 1), errors, theme.TEXT)], bold=False)
        self.timing.box.setXRange(0, 10 * (len(errors) // 10 + 1), padding=0)
        self.timing.fit_height(errors, np.array([0.1]), signed=False)


_BAR_HEIGHT = 24


class Bars(QWidget):
    """The commonest first, as many as there is room for."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def paintEvent(self, _: QPaintEvent) -> None:
        bars, room = self.counts.most_common(), max(self.height() // _BAR_HEIGHT, 2)
        if len(bars) > room:
            bars[room - 1 :] = [(f"{len(bars) - room + 1} others", sum(n for _, n in bars[room - 1 :]))]
        with QPainter(self) as painter:
            for index, (name, count) in enumerate(bars):
                line = QRectF(0, 4 + index * _BAR_HEIGHT, self.width(), _BAR_HEIGHT - 4)
                spare = line.width() * (1 - count / max(n for _, n in bars))
                painter.fillRect(line.adjusted(0, 0, -spare, 0), QColor(theme.LINE))
                for text, side in (
                    (name, Qt.AlignmentFlag.AlignLeft),
                    (str(count), Qt.AlignmentFlag.AlignRight),
                ):
                    painter.drawText(line.adjusted(6, 0, -6, 0), side | Qt.AlignmentFlag.AlignVCenter, text)
