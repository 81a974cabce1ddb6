"""All that the plots are drawn from, once there is an analysis."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.session.analysis.results import Condition, Overview
from rigctl_analysis.averaging import Settings

from ..geometry import UNITS, Array
from .theme import series_colour

NO_TRIAL = "No accepted trial yet"


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """The channels by type. Where none is MEG or EEG, all but the triggers count as "other"."""

    info: mne.Info

    @cached_property
    def groups(self) -> dict[str, NDArray[np.intp]]:
        types = np.array(self.info.get_channel_types())
        groups = {kind: picks for kind in UNITS if len(picks := np.flatnonzero(types == kind))}
        return groups or {"other": np.flatnonzero((types != "stim") | (types == "stim").all())}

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
    shown: tuple[Condition, ...]

    @cached_property
    def times(self) -> Array:
        """In ms."""
        return self.overview.times * 1e3

    @cached_property
    def averages(self) -> dict[str, Array]:
        """Of the shown conditions that have one. The one in focus is last, to be drawn on top."""
        ordered = sorted(self.shown, key=lambda condition: condition is self.focus)
        return {c.name: c.average for c in ordered if c.average is not None}

    def good(self, kind: str) -> NDArray[np.intp]:
        picks = self.sensors.groups[kind]
        return picks[~np.isin(self.sensors.names[picks], self.bad)]

    def colour(self, name: str) -> str:
        return series_colour(list(self.conditions).index(name) if name in self.conditions else 0)


def unit_of(kind: str) -> tuple[str, float]:
    return UNITS.get(kind, ("", 1.0))


def peak(values: Array) -> float:
    """The largest absolute value that is a number, or 0."""
    return float(np.abs(values).max(initial=0.0, where=np.isfinite(values)))
