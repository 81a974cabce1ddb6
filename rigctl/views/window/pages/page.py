"""What the tabs have in common."""

from PySide6.QtWidgets import QLayout, QWidget

from rigctl.session.control.messages import Status
from rigctl.session.control.states import Phase

from ..scene import Scene
from ..widgets import Slot, boxed, column


class Page(QWidget):
    scene: Scene | None = None

    def lay_out(self, layout: QLayout) -> None:
        self.slot = Slot(boxed(layout))
        self.setLayout(column(self.slot))

    def present(self, status: Status, scene: Scene | None) -> None:
        self.scene = scene
        self.slot.explain(None if scene else why_no_analysis(status))
        self.redraw()

    def redraw(self) -> None:
        if self.scene:
            self.draw(self.scene)

    def draw(self, scene: Scene) -> None:
        """After a trial, or a choice of the operator's."""

    def animate(self) -> None:
        """On every frame."""


def why_no_analysis(status: Status) -> str:
    if status.recording or status.info:
        return "Waiting for the live analysis…"
    if status.phase == Phase.PREPARING:
        return "Preparing the session…"
    return "No signal is analysed in this session.\nThe timing of the stimuli is under Quality."
