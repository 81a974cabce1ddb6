"""All that the plots are drawn from, once there is an analysis."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from numpy.typing import NDArray
from PySide6.QtGui import QColor

from rigctl.pipeline.figures.channels import good_channels
from rigctl.pipeline.results import Condition, Overview
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import Settings

from .theme import faded, series_colour

NO_TRIAL = "No accepted trial yet"
_UNCLEAR = 0.3  # the opacity of a dipole that noise alone could have made


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """What the plots ask of the channels, worked out once and not on every frame."""

    info: mne.Info

    @cached_property
    def groups(self) -> dict[str, NDArray[np.intp]]:
        return good_channels(self.info)

    @cached_property
    def names(self) -> NDArray[np.str_]:
        return np.array(self.info["ch_names"])

    def kind_of(self, channel: int) -> str:
        return next((kind for kind, picks in self.groups.items() if channel in picks), "other")


@dataclass(frozen=True, kw_only=True)
class Scene:
    sensors: Sensors
    overview: Overview
    settings: Settings  # with the changes that the averages do not show yet
    bad: tuple[str, ...]
    conditions: dict[str, Condition]
    focus: Condition
    shown: tuple[Condition, ...]  # the one in focus is last, to be drawn on top

    @cached_property
    def times(self) -> Array:
        """In ms."""
        return self.overview.times * 1e3

    @cached_property
    def averages(self) -> dict[str, Array]:
        """Of the shown conditions that have one."""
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
