"""What the window's tabs are drawn from, and what they have in common. Only the one in front is drawn."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from numpy.typing import NDArray
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QLayout, QWidget

from rigctl.pipeline.figures.channels import good_channels
from rigctl.pipeline.results import Condition, Overview
from rigctl.session.control.messages import Status
from rigctl.session.control.states import Phase
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import Settings

from .theme import faded, series_colour
from .widgets import Slot, boxed, column

NO_TRIAL = "No accepted trial yet"
_UNCLEAR = 0.45  # the opacity of a dipole that noise alone could have made


@dataclass(frozen=True, kw_only=True)
class ChannelGroups:
    """What the plots ask of the channels, worked out once and not on every frame."""

    info: mne.Info

    @cached_property
    def groups(self) -> dict[str, NDArray[np.intp]]:
        return good_channels(self.info)

    @cached_property
    def names(self) -> NDArray[np.str_]:
        return np.array(self.info["ch_names"])

    @cached_property
    def types(self) -> list[str]:
        return list(self.info.get_channel_types())

    def kind_of(self, channel: int) -> str:
        return next((kind for kind, picks in self.groups.items() if channel in picks), "other")


@dataclass(frozen=True, kw_only=True)
class PlotScene:
    sensors: ChannelGroups
    overview: Overview
    settings: Settings  # with the changes that the averages do not show yet
    bad: tuple[str, ...]
    conditions: dict[str, Condition]
    focus: Condition
    shown: tuple[Condition, ...]  # the one in focus is last, to be drawn on top

    @cached_property
    def times(self) -> Array:
        """The times of the epoch, in ms."""
        return self.overview.times * 1e3

    @cached_property
    def averages(self) -> dict[str, Array]:
        """The average of each shown condition that has one."""
        return {c.name: c.average for c in self.shown if c.average is not None}

    def good(self, kind: str) -> NDArray[np.intp]:
        picks = self.sensors.groups[kind]
        return picks[~np.isin(self.sensors.names[picks], self.bad)]

    def colour(self, name: str) -> str:
        return series_colour(list(self.conditions).index(name) if name in self.conditions else 0)

    def dipole_colour(self, condition: Condition) -> QColor:
        return faded(self.colour(condition.name), 1 if condition.check.is_clear else _UNCLEAR)


def peak(values: Array) -> float:
    """The largest absolute value that is a number, or 0."""
    return float(np.abs(values).max(initial=0.0, where=np.isfinite(values)))


class Page(QWidget):
    scene: PlotScene | None = None

    def lay_out(self, layout: QLayout) -> None:
        self.slot = Slot(boxed(layout))
        self.setLayout(column(self.slot))

    def present(self, status: Status, scene: PlotScene | None) -> None:
        self.scene = scene
        self.slot.explain(None if scene else why_no_analysis(status))
        self.redraw()

    def redraw(self) -> None:
        if self.scene:
            self.draw(self.scene)

    def draw(self, scene: PlotScene) -> None:
        """Called after a trial, or a choice of the operator's."""

    def animate(self) -> None:
        """Called on every frame."""


def why_no_analysis(status: Status) -> str:
    if status.recording or status.info:
        return "Waiting for the live analysis…"
    if status.phase == Phase.PREPARING:
        return "Preparing the session…"
    return "No signal is analysed in this session.\nThe timing of the stimuli is under Quality."
