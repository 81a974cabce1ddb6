"""Where the head is against where it should be, so that the operator can talk it back."""

import numpy as np
from PySide6.QtCore import Qt

from rigctl.pipeline.figures.geometry import HEAD_VIEWS, HeadView
from rigctl.pipeline.head import ORIGINS, way_back
from rigctl.session.control.messages import Status
from rigctl_analysis.arrays import Array
from rigctl_analysis.forward import ADULT_RADIUS
from rigctl_analysis.movement import displacement, shift_and_turn

from . import theme
from .plots import HeadPlot, Plot
from .scene import Page
from .widgets import Card, Choice, Label, column, row

_MAGNIFIED = 3
_START, _EARLIER = "Start", "Earlier session"


class Outline(HeadPlot):
    def __init__(self, view: HeadView) -> None:
        super().__init__(view.sides)
        self._view = view
        self.centre_on(0, 0, 1.25)

    def present(self, shift: Array, turn: Array, colour: str) -> None:
        across, up = self._view.axes
        # The third axis points at the viewer, except from behind.
        angle = _MAGNIFIED * np.radians(turn[3 - across - up]) * (-1 if (across, up) == (0, 2) else 1)
        turned = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        goal = [*self._view.unit_outline(), *np.array([[[-0.2, 0], [0.2, 0]], [[0, -0.2], [0, 0.2]]])]
        now = [line @ turned + _MAGNIFIED * shift[[across, up]] / ADULT_RADIUS for line in goal]
        self.draw(
            [
                (line[:, 0], line[:, 1], shade)
                for lines, shade in ((goal, theme.LINE), (now, colour))
                for line in lines
            ]
        )


class HeadPage(Page):
    def __init__(self) -> None:
        super().__init__()
        self._status, self._drawn = Status(title=""), tuple[object, ...]()
        self.finding, self.advice, self.goal = Label(style="large"), Label(style="title", wrap=True), Choice()
        self.advice.setAlignment(Qt.AlignmentFlag.AlignVCenter)
        self.outlines, self.course = [Outline(view) for view in HEAD_VIEWS], Plot("minutes")
        detail = f"movement × {_MAGNIFIED}"
        views = row(
            *((Card(v.name, own, detail=detail), 1) for v, own in zip(HEAD_VIEWS, self.outlines, strict=True))
        )
        self._course_card = Card("Distance from the start", self.course)
        self.lay_out(
            column(
                row(self.finding, (self.advice, 1), self.goal, spacing=18), (views, 3), (self._course_card, 2)
            )
        )

    def follow(self, status: Status) -> None:
        self._status = status

    def present(self, *_: object) -> None:
        """It draws whenever the head has been found anew, also between trials."""

    def animate(self) -> None:
        head, earlier = self._status.head, self._status.earlier_head
        self.goal.offer([] if earlier is None else [_EARLIER, _START])
        if head is None:
            self.slot.explain(
                "The head is not tracked.\nThat needs head coils, HLC channels or a stream of positions."
            )
        elif (wanted := (head, self.goal.value)) != self._drawn:
            self._drawn = wanted
            goal = earlier if earlier is not None and self.goal.value == _EARLIER else head.start
            distance = float(displacement(head.now, goal))
            colour = theme.AMBER if distance > head.limit or head.is_unseen else theme.series_colour(2)
            advice = (
                f"Ask the participant to move {way_back(head.now, goal)}."
                if distance > head.limit / 2
                else "The head is in place."
            )
            loose = f" The coil at {' and '.join(head.loose)} is left out." if head.loose else ""
            self.slot.explain(None)
            self.finding.setText(f"{distance * 1e3:.1f} mm")
            self.finding.setStyleSheet(f"color: {colour}")
            self.advice.setText(
                "The coils are not seen, and this is the last position." if head.is_unseen else advice + loose
            )
            for outline in self.outlines:
                outline.present(*shift_and_turn(head.now, goal), colour)
            minutes, span = head.times / 60, np.array([0.0, max(np.ceil(head.times[-1] / 60), 1)])
            self.course.draw(
                [(span, np.full(2, head.limit * 1e3), theme.LINE), (minutes, head.distances * 1e3, colour)]
            )
            self.course.box.setXRange(*span, padding=0)
            self.course.fit_height(head.distances * 1e3, np.array([head.limit * 1.2e3]), signed=False)
            self._course_card.detail.setText(f"mm, from {ORIGINS[head.origin]} · the line is the limit")
