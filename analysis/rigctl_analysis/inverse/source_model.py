"""A source model: which sources to fit, in which order and to which data; and the fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import mne
import numpy as np

from ..arrays import Array, Window
from ..errors import AnalysisError
from ..forward.areas import AreaName
from ..forward.sphere import Sphere
from .dipole import Dipole
from .whitened_forward import SourceGeometry

Side = Literal["left", "right"]
UNNAMED = "unnamed-"  # and a number, which means nothing outside one fit


def is_named(label: str) -> bool:
    return not label.startswith(UNNAMED)


@dataclass(frozen=True, kw_only=True)
class Source:
    """A source to fit. One that an earlier step fitted under the same name starts from where it is.

    At most one of `position`, `at`, `start` and `mirror` says where it lies; else the head is searched.
    """

    regional: bool = False  # a waveform for each orientation, instead of one fitted orientation
    side: Literal["left", "right", "contralateral", "ipsilateral"] | None = None
    area: AreaName | None = None  # it is sought there, and loses its name unless the data place it there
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
    unnamed: int = 0  # at most so many further sources take up what these leave unexplained


@dataclass(frozen=True, kw_only=True, eq=False)
class PositionUncertainty:
    """What the last fit of a source's position rested on."""

    covariance: Array
    moment: Array  # with this moment, one sample of one trial would tell as much as the whole window did
    sensors: tuple[str, ...]
    beside: tuple[SourceGeometry, ...]  # the other sources of that fit


class StepResult(NamedTuple):
    """A source as the steps so far have left it."""

    placed: SourceGeometry
    window: Window
    evidence: PositionUncertainty | None
    project: Mapping[str, float]
    area: AreaName | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedSource:
    placed: SourceGeometry
    labels: tuple[str, ...]  # of its waveforms, one for each axis
    window: Window  # of its first fit, in which `dipole` is its peak
    dipole: Dipole
    evidence: PositionUncertainty | None  # a seeded position has none


@dataclass(frozen=True, kw_only=True, eq=False)
class SourceFit:
    """SI units, head frame. The rows of `waveforms`, `weights` and `fields` follow `labels`."""

    sources: dict[str, FittedSource]
    steps: tuple[Step, ...]  # as run: with the windows that the field power gave
    side: Side | None  # stimulated: as given, or as the fit suggests
    sphere: Sphere
    times: Array
    waveforms: Array
    weights: Array  # (waveforms, all channels): applied to an average, they give its waveforms
    fields: Array  # (waveforms, all channels), of 1 Am
    field_power: Array  # whitened; noise alone gives 1
    residual_variance: Array  # the share of whitened power left at each sample
    notes: tuple[str, ...]
    withheld: Mapping[str, str] = field(default_factory=dict)  # why each of these names is missing

    @property
    def labels(self) -> list[str]:
        return [label for source in self.sources.values() for label in source.labels]

    def counterpart(self, name: str, position: Array) -> SourceGeometry:
        """What another fit of the model has as `name` at `position`: the same name, else the nearest."""
        if is_named(name) and name in self.sources:
            return self.sources[name].placed
        placed = [source.placed for source in self.sources.values()]
        return min(placed, key=lambda each: float(np.linalg.norm(each.position - position)))

    def require_not_withheld(self, label: str) -> None:
        if (name := label.partition(".")[0]) in self.withheld:
            raise AnalysisError(f"The name {name} is withheld.")

    @property
    def window(self) -> Window:
        return min(step.window[0] for step in self.steps), max(step.window[1] for step in self.steps)

    def named_waveforms(self) -> dict[str, Array]:
        return dict(zip(self.labels, self.waveforms, strict=True))

    def residual_variance_in(self, samples: slice) -> float:
        return float(np.average(self.residual_variance[samples], weights=self.field_power[samples] ** 2))

    def as_mne(self) -> list[mne.Dipole]:
        """One for each waveform. As in MNE's own fixed dipoles, the amplitude has a sign."""
        rows = [(s.placed.position, axis) for s in self.sources.values() for axis in s.placed.axes]
        repeat, gof = (len(self.times), 1), 100 * (1 - self.residual_variance)
        return [
            mne.Dipole(self.times, np.tile(position, repeat), waveform, np.tile(axis, repeat), gof, label)
            for (position, axis), (label, waveform) in zip(rows, self.named_waveforms().items(), strict=True)
        ]
