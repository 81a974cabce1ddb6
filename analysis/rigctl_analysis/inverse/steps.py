"""A source model: which sources to fit, in which order, and to which part of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

Side = Literal["left", "right"]
Window = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Source:
    """A source to fit. One that an earlier step fitted under the same name starts from where it is.

    At most one of `position`, `at`, `start` and `mirror` says where it lies; else the head is searched.
    """

    regional: bool = False  # a waveform for each orientation, instead of one fitted orientation
    side: Literal["left", "right", "contralateral", "ipsilateral"] | None = None
    position: tuple[float, float, float] | None = None  # stays here
    at: str | None = None  # stays where this earlier source is
    start: str | None = None  # starts where this earlier source is
    mirror: str | None = None  # lies opposite this source of the same step, across the midline
    orientation: Literal["tangential", "radial"] | None = None  # at the start of the fit
    project: Mapping[str, float] = field(default_factory=dict)  # latencies that give a regional source's axes

    @property
    def moves(self) -> bool:
        return self.position is None and self.at is None


@dataclass(frozen=True, kw_only=True)
class Step:
    """Sources that are fitted together to one window, in seconds."""

    window: Window
    fit: Mapping[str, Source]
    gfp: Literal["peak", "lobe"] | None = None  # narrows the window by the global field power
    highpass: float | None = None  # Hz; keeps drift out of the fit, and leaves the waveforms as they are
    earlier: Literal["hold", "subtract", "ignore"] = "hold"
    sensors: Sequence[str] = ()
    drop: Sequence[str] = ()  # earlier sources that these replace
