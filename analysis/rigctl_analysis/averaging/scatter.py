"""What else than the response is in an average: noise, which shows in the trials' scatter, and drift."""

import bisect
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Self

import numpy as np

from ..arrays import Array
from .epochs import Probe
from .settings import EpochWindows
from .stream import BadSpan, Event

# With 32, not knowing the noise exactly widens a confidence region by a tenth along each axis.
_SUB_AVERAGES = 32
_MOST_BINS = 16
_MOST_VALUES = 500_000  # in the sums of one condition


def response_bins(layout: EpochWindows) -> Array:
    """Rows of weights, each of which takes the mean over a part of the response's window."""
    length = layout.response.stop - layout.response.start
    count = min(length, _MOST_BINS)
    members = np.arange(length) * count // length == np.arange(count)[:, None]
    weights = np.zeros((count, len(layout.times)))
    weights[:, layout.response] = members / members.sum(axis=1, keepdims=True)
    return weights


class SubAverages:
    """Each condition's trials, as `probe` sees them, dealt in turn to at most `most` sums."""

    def __init__(self, probe: Probe, most: int = _SUB_AVERAGES) -> None:
        self._probe, self._most = probe, most
        self._sums: dict[str, Array] = {}  # each is (sum, row, channel)
        self._trials: Counter[str] = Counter()

    @classmethod
    def as_many_as_fit(cls, probe: Probe, channels: int) -> Self:
        """Of a single row every trial is kept, which makes its scatter exact."""
        most = sys.maxsize if probe.count <= 1 else _MOST_VALUES // (probe.count * channels)
        return cls(probe, max(most, _SUB_AVERAGES))

    def add(self, condition: str, padded: Array) -> None:
        rows, place = self._probe(padded), self._trials[condition] % self._most
        sums = self._sums.get(condition, np.empty((0, *rows.shape)))
        if place == len(sums):
            room = np.zeros((min(max(place, _SUB_AVERAGES), self._most - place), *rows.shape))
            self._sums[condition] = sums = np.concatenate([sums, room])
        sums[place] += rows
        self._trials[condition] += 1

    def count(self, condition: str) -> int:
        return min(self._trials[condition], self._most)

    def scatter(self, condition: str, rows: Array, channels: Array | None = None) -> Array:
        """The noise of the average, summed with these weights, as (sub-average, channel).

        `scatter.T @ scatter` estimates its covariance. There must be two trials.
        """
        trials = self._trials[condition]
        sums = self._sums[condition][:trials]
        if channels is not None:
            used = np.flatnonzero(channels)  # a bad channel may hold anything
            sums = sums[..., used] @ channels[used, None]
        sums = rows @ sums
        sizes = ((trials - 1 - np.arange(len(sums))) // self._most + 1)[:, None]
        deviations = sums / sizes - sums.sum(axis=0) / trials
        return np.asarray(deviations * np.sqrt(sizes / (trials * (len(sums) - 1))))


_LONGEST_ABSENCE = 30.0  # seconds without a condition, after which its block has ended


class Drift:
    """Each channel's mean slope, from how its level before the stimulus moves from one trial to the next.

    A steady drift is the same in every trial, so it neither averages out nor shows in their scatter.
    """

    def __init__(self, layout: EpochWindows) -> None:
        self._layout = layout
        self._gaps: list[int] = []
        self._last: tuple[int, Array] | None = None
        # Summed over all conditions, so that the noise of each level cancels between one step and the next.
        self._rise: Array = np.zeros(1)
        self._samples = 0
        self._at_latest: dict[str, tuple[Array, int]] = {}  # those two sums, at a condition's latest trial
        self._own: dict[str, tuple[Array, int]] = {}  # and their share that fell within its blocks

    def expect(self, spans: Iterable[BadSpan]) -> None:
        for span in spans:
            bisect.insort(self._gaps, span.start)

    def interrupt(self) -> None:
        """In a trial that was not accepted, or across a gap, a level may have jumped."""
        self._last = None

    def add(self, event: Event, padded: Array) -> None:
        before = padded[self._layout.epoch][self._layout.noise]
        if not len(before):
            return
        last, level = self._last, before.mean(axis=0)
        self._last = event.sample, level
        if last and bisect.bisect(self._gaps, last[0]) == bisect.bisect(self._gaps, event.sample):
            self._rise = self._rise + level - last[1]
            self._samples += event.sample - last[0]
        rise, samples = self._at_latest.get(event.condition, (self._rise, self._samples))
        self._at_latest[event.condition] = self._rise, self._samples
        # A slope wanders, so what it was between a condition's blocks is not in its average.
        if 0 < self._samples - samples <= _LONGEST_ABSENCE * self._layout.sfreq:
            own_rise, own_samples = self._own.get(event.condition, (np.zeros(1), 0))
            self._own[event.condition] = own_rise + self._rise - rise, own_samples + self._samples - samples

    def share(self, condition: str, further: str) -> None:
        """A further condition lies in the blocks of the trials that it takes."""
        if condition in self._own:
            self._own[further] = self._own[condition]

    def slopes(self, condition: str) -> Array | None:
        """Over the condition's blocks, in each channel's unit a second, if they are known."""
        if condition not in self._own:
            return None
        rise, samples = self._own[condition]
        return rise * self._layout.sfreq / samples
