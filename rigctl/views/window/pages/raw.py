"""The recording as it comes in, unfiltered, with its markers and trigger codes."""

import numpy as np
from numpy.typing import NDArray
from PySide6.QtCore import Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import QApplication, QScrollBar

from rigctl.acquisition.aligned.recording import ReadOptions
from rigctl.pipeline.figures.channels import UNITS
from rigctl.session.control.messages import Status

from ...text import two_digits
from ..editor import Editor
from ..scene import Scene, Sensors
from ..tail import Envelope, Tail
from ..traces import Traces
from ..widgets import Button, Card, Choice, boxed, column, row
from .page import Page

_LANES = {"Some": 22, "Few": 48, "All": 0}  # the least height of each, in pixels
_SPAN = 3.5  # half a lane, in standard deviations of a typical channel


class RawPage(Page):
    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self._editor = editor
        self.tail: Tail | None = None
        self._drawn: tuple[object, ...] = ()
        self._sensors: Sensors | None = None
        self._groups: dict[str, NDArray[np.intp]] = {}
        self._spans: dict[str, float] = {}
        self._gain = 1.0
        self.traces, self.scroller = Traces(editor.toggle_channel), QScrollBar(Qt.Orientation.Vertical)
        self.lanes = Choice(("Few", "Some", "All"))
        self.lanes.choose("Some")
        smaller, larger = (
            Button("−", lambda: self._zoom(0.5), "small"),
            Button("+", lambda: self._zoom(2), "small"),
        )
        content = boxed(row((self.traces, 1), self.scroller, spacing=4))
        self.card = Card("Unfiltered", content, boxed(row(smaller, larger, spacing=2)), self.lanes)
        self.lay_out(column(self.card))

    def follow(self, status: Status) -> None:
        """Also while another tab is in front."""
        if status.recording != (self.tail.path if self.tail else None):
            self.stop()
            self.tail = Tail(status.recording, status.reading or ReadOptions()) if status.recording else None

    def stop(self) -> None:
        if self.tail:
            self.tail.close()

    def present(self, status: Status, scene: Scene | None) -> None:
        self.traces.bad = self._editor.bad_channels
        self.traces.colours = {name: scene.colour(name) for name in scene.conditions} if scene else {}

    def animate(self) -> None:
        if self.tail is None:
            self.slot.explain("No signal is being recorded.")
        elif (envelope := self.tail.envelope) is None or not envelope.end:
            self.slot.explain(f"Waiting for samples…\n{self.tail.problem or ''}")
        else:
            self.slot.explain(None)
            view = self.lanes.value, self.scroller.value(), self._gain, self.traces.size(), self.traces.bad
            if (wanted := (envelope.end, *view)) != self._drawn:
                self._drawn = wanted
                self._draw_traces(envelope)

    def wheelEvent(self, event: QWheelEvent) -> None:
        if not self.scroller.underMouse():
            QApplication.sendEvent(self.scroller, event)

    def _draw_traces(self, envelope: Envelope) -> None:
        if envelope.sensors is not self._sensors:
            self._sensors, self._groups, self._spans = envelope.sensors, _by_type(envelope.sensors), {}
        spans = np.ones(len(envelope.sensors.names), np.float32)
        for kind, picks in self._groups.items():
            spans[picks] = self._span(envelope, kind) / self._gain
        channels = np.concatenate(list(self._groups.values()))
        lane = _LANES[self.lanes.value]
        count = min(max(self.traces.area.height() // lane, 1), len(channels)) if lane else len(channels)
        self.scroller.setRange(0, len(channels) - count)
        self.scroller.setPageStep(count)
        self.scroller.setVisible(count < len(channels))
        picks = channels[self.scroller.value() :][:count]
        self.traces.present(envelope, picks, spans[picks])
        scales = ", ".join(
            f"±{two_digits(spans[group[0]] * UNITS[kind][1])} {UNITS[kind][0]}"
            for kind, group in self._groups.items()
            if kind in UNITS and np.isin(group, picks).any()
        )
        parts = (f"{count} of {len(channels)} channels", scales, "click one to mark it bad or good")
        self.card.detail.setText(" · ".join(filter(None, parts)))

    def _span(self, envelope: Envelope, kind: str) -> float:
        """One for all of a type, so that a noisy or flat channel stands out. It moves only when far off."""
        recent = np.vstack([edge[-600::5, self._groups[kind]] for edge in (envelope.low, envelope.high)])
        wanted = _SPAN * float(np.median(recent.std(axis=0, dtype=float))) or 1.0
        if not 0.6 < wanted / self._spans.get(kind, np.inf) < 1.6:
            self._spans[kind] = wanted
        return self._spans[kind]

    def _zoom(self, factor: float) -> None:
        self._gain = min(max(self._gain * factor, 1 / 64), 64)


def _by_type(sensors: Sensors) -> dict[str, NDArray[np.intp]]:
    """The sensors, then eyes, heart and the like. Triggers are drawn as events."""
    types = np.array(sensors.info.get_channel_types())
    kinds = [kind for kind in dict.fromkeys([*UNITS, *types.tolist()]) if kind in types and kind != "stim"]
    return {kind: np.flatnonzero(types == kind) for kind in kinds or ["stim"]}
