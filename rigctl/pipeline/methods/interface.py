"""What a method is given, and what it gives back.

A method is the module of this folder that is named after its key under `[analysis]`. It has a function
`run(section, data: ConditionData)`, which returns a `MethodOutput`, or None if there is nothing to keep.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np

from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.inverse import Average, Side, SourceFit, WhitenedForward
from rigctl_analysis.measures import Peak
from rigctl_analysis.preprocessing import filtered_head

from ..figures.channels import DisplayUnit
from .heads import Heads

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Progress = Callable[[str, float], None]
Figures = Iterator[tuple[str, "Figure"]]  # each with its caption


class UnitWaveform(NamedTuple):
    values: Array  # in SI units, at the times of the average
    unit: DisplayUnit


class NamedPeak(NamedTuple):
    name: str
    of: str
    method: str
    peak: Peak
    unit: DisplayUnit

    def as_row(self) -> dict[str, str | float]:
        return {
            "name": self.name,
            "of": self.of,
            "method": self.method,
            "latency_ms": self.peak.latency * 1e3,
            "amplitude": self.peak.amplitude * self.unit.scale,
            "unit": self.unit.name,
        }


class MethodOutput:
    """What one method found in one condition. A subclass overrides the hooks that it needs.

    It is pickled between processes, so it holds no head model and no closure.
    """

    def add_json(self, content: dict[str, Any]) -> None:
        """Adds to the condition's entry in results.json, which holds what earlier methods added."""

    def fits(self) -> dict[str, SourceFit]:
        """Its fitted models by name. Each gets a .dip file of that name, and its waveforms get columns."""
        return {}

    def positions(self) -> dict[str, Array]:
        """The positions to place in the anatomy, by name."""
        return {name: s.placed.position for fit in self.fits().values() for name, s in fit.sources.items()}

    def waveforms(self) -> dict[str, UnitWaveform]:
        """The waveforms on which the protocol's peaks may be measured, by name."""
        return {}

    def columns(self) -> Iterator[tuple[str, Array]]:
        """Its columns of the condition's waveforms.tsv, each with its heading."""
        yield from ()

    def peaks(self) -> list[NamedPeak]:
        """The peaks that it measured, for results.json and peaks.tsv."""
        return []

    def write(self, path: Callable[[str], Path]) -> None:
        """Writes its own files. `path("x.tsv")` is sources/CONDITION-x.tsv."""

    def figures(self, found: "ConditionResults") -> Figures:
        yield from ()


@dataclass(kw_only=True)
class ConditionResults:
    """What the methods found in one condition. One that was not asked for, or failed, has no output."""

    info: mne.Info
    times: Array
    outputs: dict[str, MethodOutput] = field(default_factory=dict)  # by key, in the order of the run
    head_model: str | None = None  # in words

    @property
    def fits(self) -> dict[str, SourceFit]:
        return {name: fit for output in self.outputs.values() for name, fit in output.fits().items()}

    @property
    def fit(self) -> SourceFit | None:
        """The source model, whether it was fitted here or comes from MEG."""
        return self.fits.get("sources")

    @property
    def peaks(self) -> list[NamedPeak]:
        return [peak for output in self.outputs.values() for peak in output.peaks()]


class ConditionData:
    """One condition's data, as the methods that prepare them have left them so far.

    `related` are further averages that are prepared alike. For a condition they are its odd and its even
    trials. `trials` reads the accepted trials again, with the channels of `evoked`. `pooled_model` fits
    the source model to this condition and its like together, if there are any.
    """

    def __init__(
        self,
        heads: Heads,
        evoked: mne.Evoked,
        related: Sequence[mne.Evoked] = (),
        side: Side | None = None,
        trials: Callable[[], Iterator[Array]] | None = None,
        pooled_model: Callable[[], SourceFit | None] = lambda: None,
    ) -> None:
        self.heads, self.methods, self.noise_cov, self.side = heads, heads.methods, heads.noise, side
        self.evoked, self.related = evoked.copy(), [each.copy() for each in related]
        self.found = ConditionResults(info=self.evoked.info, times=evoked.times)  # by earlier methods
        self.notes: list[str] = []  # these become warnings
        self.head_model: str | None = None  # in words, once `forward` has been used
        self.pooled_model, self._trials = pooled_model, trials
        self._in_time: list[Callable[[mne.Evoked | mne.BaseEpochs], None]] = []
        self._in_space: tuple[Array, WhitenedForward] | None = None

    @property
    def average(self) -> Average:
        return Average.of(self.evoked)

    @property
    def forward(self) -> WhitenedForward:
        """The whitened forward model, with the same good channels and spatial filter as the data."""
        plain = self.heads.space(self.evoked.info)
        self.head_model = self.heads.describe(*plain.heads)
        return self._in_space[1] if self._in_space else plain

    def epochs(self, picks: Sequence[int]) -> mne.BaseEpochs | None:
        """The trials at these channels, prepared as the average is. None if there is only the average."""
        trials = [self._mixed(trial)[list(picks)] for trial in self._trials()] if self._trials else []
        if not trials:
            return None
        info = mne.pick_info(self.evoked.info, picks, verbose="error")
        epochs = mne.EpochsArray(np.array(trials), info, tmin=self.evoked.tmin, proj=False, verbose="error")
        for apply in self._in_time:
            apply(epochs)
        return epochs

    def filter_in_time(self, apply: Callable[[mne.Evoked | mne.BaseEpochs], None]) -> None:
        """`apply` works in place, and on each channel alone."""
        for evoked in (self.evoked, *self.related):
            apply(evoked)
        self._in_time.append(apply)

    def filter_in_space(self, matrix: Array) -> None:
        """Mixes the channels that `forward` uses, in the data and in the lead fields."""
        plain = self.forward
        head = filtered_head(plain.heads[0], plain.picks, matrix)
        self._in_space = matrix, WhitenedForward([head], plain.noise)
        for evoked in (self.evoked, *self.related):
            evoked.data = self._mixed(evoked.data)

    def mark_bad(self, channels: Sequence[str]) -> None:
        for evoked in (self.evoked, *self.related):
            evoked.info["bads"] = [*evoked.info["bads"], *channels]

    @contextmanager
    def attempt(self, title: str) -> Iterator[None]:
        """A failure within costs the warning "no TITLE", and the rest of the method goes on."""
        try:
            yield
        except Exception as error:  # MNE has no one error for data that do not suit it
            self.notes.append(f"no {title}. {cause_of(error)}")

    def _mixed(self, data: Array) -> Array:
        if self._in_space:
            (matrix, forward), data = self._in_space, data.copy()
            data[forward.picks] = matrix @ data[forward.picks]
        return data


def cause_of(error: Exception) -> str:
    return str(error) if isinstance(error, AnalysisError) else f"It failed with {error!r}."


def milli(values: Array | tuple[float, ...] | list[float]) -> list[float]:
    return [float(value) * 1e3 for value in values]
