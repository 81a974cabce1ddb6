"""Events and samples in, epochs out: cut from the passing samples, and filtered without phase shift.

Samples count from the first one fed.
"""

import bisect
import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .settings import EpochWindows, Settings


@dataclass(frozen=True, kw_only=True)
class Event:
    sample: int  # of the stimulus at the skin
    condition: str
    artifact: bool = True
    lost: str | None = None  # why it cannot be averaged, if that is known already
    key: int | None = None  # the caller's own name for it


class BadSpan(NamedTuple):
    """Samples `start` to `stop - 1` are unusable.

    Where the two are equal, data are missing before `start`.
    """

    start: int
    stop: int
    reason: str


class EventChunk(NamedTuple):
    """The next samples, as (time, channel) in SI units.

    An event or bad span is due no later than the chunk that holds its sample. A late event is still
    averaged while its samples are in the history.
    """

    samples: NDArray[Any]
    events: Sequence[Event] = ()
    bad_spans: Sequence[BadSpan] = ()


class Outcome(NamedTuple):
    event: Event
    reason: str | None = None  # None if it was accepted
    channel: str | None = None


class History:
    """The last seconds of a recording."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._chunks: list[NDArray[Any]] = []
        self.start = 0  # the oldest sample that may be asked for
        self.stop = 0

    def append(self, samples: NDArray[Any]) -> None:
        if len(samples):
            self._starts.append(self.stop)
            self._chunks.append(samples)
            self.stop += len(samples)

    def forget_before(self, sample: int) -> None:
        self.start = max(self.start, min(sample, self.stop))
        whole = max(bisect.bisect_right(self._starts, self.start) - 1, 0)
        del self._starts[:whole], self._chunks[:whole]

    def copy_into(self, out: NDArray[np.float64], start: int) -> None:
        stop = start + len(out)
        for index in range(
            bisect.bisect_right(self._starts, start) - 1, bisect.bisect_left(self._starts, stop)
        ):
            first, chunk = self._starts[index], self._chunks[index]
            low, high = max(first, start), min(first + len(chunk), stop)
            out[low - start : high - start] = chunk[low - first : high - first]


class Artifacts:
    """Draws a straight line across each stimulus artefact, before anything else sees the data."""

    def __init__(self, window: tuple[int, int] | None) -> None:
        self._window = window
        self._samples: list[int] = []
        # How far beyond an epoch an artefact that touches it, its stimulus and its anchors can lie.
        self.reach = window[1] - window[0] + abs(window[0]) + 2 if window else 0

    def add(self, sample: int) -> None:
        if self._window:
            bisect.insort(self._samples, sample)

    def forget_before(self, sample: int) -> None:
        if self._window:
            del self._samples[: bisect.bisect_left(self._samples, sample - self._window[1])]

    def interpolate(self, data: NDArray[np.float64], start: int) -> None:
        """In place. `data` is (time, channel), and begins at sample `start`."""
        for first, last in self._spans(start, len(data)):
            before, after = first - 1, last + 1
            if before < 0 and after >= len(data):
                continue
            # At an end of the data there is one anchor, whose level is held.
            left, right = data[before if before >= 0 else after], data[after if after < len(data) else before]
            share = (np.arange(first, after) - before)[:, None] / (after - before)
            data[first:after] = left + share * (right - left)

    def _spans(self, start: int, length: int) -> list[tuple[int, int]]:
        """Artefacts that touch are one, so that no line ends on a spoilt sample."""
        if not self._window:
            return []
        spans: list[tuple[int, int]] = []
        low = bisect.bisect_left(self._samples, start - self._window[1])
        for sample in self._samples[
            low : bisect.bisect_left(self._samples, start + length - self._window[0])
        ]:
            first, last = (
                max(sample - start + self._window[0], 0),
                min(sample - start + self._window[1], length - 1),
            )
            if spans and first <= spans[-1][1] + 1:
                first = spans.pop()[0]
            spans.append((first, last))
        return spans


_LATE_EVENTS = 15.0  # seconds of history kept for them


class Epocher:
    """Yields each event once, with its padded epoch as (time, channel), or with why there is none."""

    def __init__(self, layout: EpochWindows, n_channels: int) -> None:
        self._layout, self._n_channels = layout, n_channels
        self._history = History()
        self._artifacts = Artifacts(layout.artifact)
        self._bad_spans: list[BadSpan] = []
        self._waiting: list[tuple[int, int, Event]] = []
        self._arrival = itertools.count()
        self._before = layout.epoch.start + self._artifacts.reach - layout.first
        self._length = layout.length + 2 * self._artifacts.reach

    @property
    def samples_seen(self) -> int:
        return self._history.stop

    def last_needed(self, event: Event) -> int:
        """The sample whose arrival completes this event's epoch."""
        return event.sample - self._before + self._length - 1

    def feed(self, chunk: EventChunk) -> Iterator[tuple[Event, NDArray[np.float64] | str]]:
        self._history.append(chunk.samples)
        self._bad_spans += chunk.bad_spans
        for event in chunk.events:
            heapq.heappush(self._waiting, (event.sample, next(self._arrival), event))
            if event.artifact:
                self._artifacts.add(event.sample)
        while self._waiting and self.last_needed(self._waiting[0][2]) < self._history.stop:
            yield self._cut(heapq.heappop(self._waiting)[2])
        oldest = self._history.stop - self._length - round(_LATE_EVENTS * self._layout.sfreq)
        self._history.forget_before(oldest)
        self._artifacts.forget_before(oldest)
        self._bad_spans = [span for span in self._bad_spans if span.stop >= oldest]

    def finish(self) -> Iterator[tuple[Event, NDArray[np.float64] | str]]:
        while self._waiting:
            yield self._cut(heapq.heappop(self._waiting)[2])

    def _cut(self, event: Event) -> tuple[Event, NDArray[np.float64] | str]:
        first = event.sample + self._layout.first
        stop = first + len(self._layout.times)
        start = event.sample - self._before
        low, high = max(start, 0), min(start + self._length, self._history.stop)
        if event.lost:
            return event, event.lost
        if first < 0 or stop > self._history.stop:
            return event, "outside the recording"
        if low < self._history.start:
            return event, "marker came too late"
        for span in self._bad_spans:
            if span.start < stop and first < span.stop:
                return event, span.reason
            low, high = (max(low, span.stop), high) if span.stop <= first else (low, min(high, span.start))
        data = np.empty((self._length, self._n_channels))
        present = data[low - start : high - start]
        self._history.copy_into(present, low)
        self._artifacts.interpolate(present, low)
        # A margin that reaches past the recording, or into a bad span, holds the nearest value.
        data[: low - start], data[high - start :] = present[0], present[-1]
        return event, data[self._artifacts.reach : self._length - self._artifacts.reach]


class Probe:
    """A few weighted sums over the samples of a padded epoch."""

    def __init__(self, rows: NDArray[np.float64]) -> None:
        used = np.flatnonzero(rows.any(axis=0))
        self._span = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
        self._rows = np.ascontiguousarray(rows[:, self._span])
        self.count = len(rows) if len(used) else 0

    def __call__(self, padded: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._rows @ padded[self._span]


class EpochFilter:
    """Takes a padded epoch, as (time, channel), to the filtered and baseline-corrected epoch.

    Beyond its margins the epoch is mirrored. The cosine transform does exactly that, and has no transient.
    """

    def __init__(self, settings: Settings, layout: EpochWindows) -> None:
        self._layout = layout
        self._gain: NDArray[np.float64] | None = None
        if settings.highpass or settings.lowpass:
            # The squared magnitude of a digital Butterworth filter, in closed form.
            warped = np.tan(np.pi * np.arange(layout.length) / (2 * layout.length))
            self._gain = np.ones(layout.length)
            if band := settings.highpass:
                ratio = (warped / np.tan(np.pi * band.cutoff / layout.sfreq)) ** (2 * band.order)
                self._gain *= ratio / (1 + ratio)
            if band := settings.lowpass:
                self._gain /= 1 + (warped / np.tan(np.pi * band.cutoff / layout.sfreq)) ** (2 * band.order)

    def __call__(self, padded: NDArray[np.float64]) -> NDArray[np.float64]:
        epoch = self._filter(padded)[self._layout.epoch]
        return epoch - epoch[self._layout.baseline].mean(axis=0) if self._layout.baseline else epoch.copy()

    def probe(self, weights: NDArray[np.float64]) -> "Probe":
        """Gives `weights @ self(padded)`, which is cheap for few rows."""
        weights = weights.copy()
        if baseline := self._layout.baseline:
            weights[:, baseline] -= weights.sum(axis=1, keepdims=True) / (baseline.stop - baseline.start)
        padded = np.zeros((self._layout.length, len(weights)))
        padded[self._layout.epoch] = weights.T
        return Probe(self._filter(padded).T if len(weights) else padded.T)  # the filter is its own transpose

    def _filter(self, padded: NDArray[np.float64]) -> NDArray[np.float64]:
        if self._gain is None:
            return padded
        spectrum = fft.dct(padded, axis=0) * self._gain[:, None]
        return np.asarray(fft.idct(spectrum, axis=0, overwrite_x=True))
