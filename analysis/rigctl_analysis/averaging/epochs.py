"""Events and samples in, epochs out: cut from the passing samples, and low-passed without phase shift."""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .continuous import ContinuousFilter
from .iir import Sections
from .settings import EpochWindows, Settings
from .stream import LATE_EVENTS, TOO_LATE, Artifacts, BadSpan, Event, EventChunk, History

_ROUNDING = 1e-13
Cut = tuple[Event, NDArray[np.float64] | str]


class Epocher:
    """Yields each event once, with its padded epoch as (time, channel), or with why there is none.

    The epochs have been through the high-pass and the notch. A `live` one is not kept waiting for the
    seconds that their backward pass needs: it makes do with its margin.
    """

    def __init__(self, info: mne.Info, settings: Settings, layout: EpochWindows, *, live: bool) -> None:
        self._layout, self._n_channels, self._live = layout, info["nchan"], live
        self.filter: ContinuousFilter | None = None
        if (notches := settings.notches(info)) or settings.highpass:
            sections = Sections(settings.highpass, notches, layout.sfreq)
            self.filter = ContinuousFilter(sections, layout, self._n_channels, forward_only=live)
        self._history = History()
        self._recorded = History() if self.filter and settings.flat else self._history
        self._artifacts, self._recorded_artifacts = Artifacts(layout.artifact), Artifacts(layout.artifact)
        self._bad_spans: list[BadSpan] = []
        self._waiting: list[tuple[int, int, Event]] = []
        self._arrival = itertools.count()
        self._before = layout.epoch.start + self._artifacts.reach - layout.first
        self._length = layout.length + 2 * self._artifacts.reach
        self.samples_seen = 0

    def last_needed(self, event: Event) -> int:
        """The sample whose arrival completes this event's epoch."""
        return event.sample - self._before + self._length - 1

    def feed(self, chunk: EventChunk) -> Iterator[Cut]:
        self.samples_seen += len(chunk.samples)
        self._bad_spans += chunk.bad_spans
        for event in chunk.events:
            self._expect(event)
        if self._recorded is not self._history:
            self._recorded.append(chunk.samples)
        # The empty part lets a late event be cut while the filter has nothing new.
        yield from self._advance(
            itertools.chain([chunk.samples[:0]], self.filter.feed(chunk)) if self.filter else [chunk.samples]
        )

    def finish(self) -> Iterator[Cut]:
        if self.filter:
            yield from self._advance(self.filter.finish())
        while self._waiting:
            yield self._cut(heapq.heappop(self._waiting)[2])

    def recorded_range(self, event: Event) -> NDArray[np.float64]:
        """Peak to peak in the epoch just yielded, before the filters, which make a flat stretch move."""
        first = event.sample + self._layout.first
        data = self._recorded.between(first, first + len(self._layout.times), self._n_channels)
        self._recorded_artifacts.interpolate(data, first)
        return np.asarray(np.ptp(data, axis=0))

    def _expect(self, event: Event) -> None:
        if event.artifact:
            self._recorded_artifacts.add(event)
            has_rung = self.filter and self.filter.has_missed(event)
            # After a notch the line is drawn again: where it replaced hum, that hum is left inverted.
            if not self.filter or self.filter.sections.notches or has_rung:
                self._artifacts.add(event)
            if has_rung and not self._live:
                event = replace(event, lost=event.lost or TOO_LATE)
        heapq.heappush(self._waiting, (event.sample, next(self._arrival), event))

    def _advance(self, parts: Iterable[NDArray[Any]]) -> Iterator[Cut]:
        for samples in parts:
            self._history.append(samples)
            while self._waiting and self.last_needed(self._waiting[0][2]) < self._history.stop:
                yield self._cut(heapq.heappop(self._waiting)[2])
            oldest = self._history.stop - self._length - round(LATE_EVENTS * self._layout.sfreq)
            for kept in (self._history, self._recorded, self._artifacts, self._recorded_artifacts):
                kept.forget_before(oldest)
            self._bad_spans = [span for span in self._bad_spans if span.stop >= oldest]

    def _cut(self, event: Event) -> Cut:
        first = event.sample + self._layout.first
        stop = first + len(self._layout.times)
        start = event.sample - self._before
        low, high = max(start, 0), min(start + self._length, self._history.stop)
        if event.lost:
            return event, event.lost
        if first < 0 or stop > self._history.stop:
            return event, "outside the recording"
        if low < self._history.start:
            return event, TOO_LATE
        for span in self._bad_spans:
            if span.start < stop and first < span.stop:
                return event, span.reason
            low, high = (max(low, span.stop), high) if span.stop <= first else (low, min(high, span.start))
        data = np.empty((self._length, self._n_channels))
        present = data[low - start : high - start]
        self._history.copy_into(present, low)
        self._artifacts.interpolate(present, low)
        if self.filter and self._live:
            self.filter.sections.backward(present)
        # A margin that reaches past the recording, or into a bad span, holds the nearest value.
        data[: low - start], data[high - start :] = present[0], present[-1]
        return event, data[self._artifacts.reach : self._length - self._artifacts.reach]


class Probe:
    """A few weighted sums over the samples of a padded epoch."""

    def __init__(self, rows: NDArray[np.float64]) -> None:
        # A low-pass leaves rounding errors all along the rows, which would cost most of the time.
        sizes = np.abs(rows).max(axis=0, initial=0.0)
        used = np.flatnonzero(sizes > _ROUNDING * sizes.max(initial=0.0))
        self._span = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
        self._rows = np.ascontiguousarray(rows[:, self._span])
        self.count = len(rows) if len(used) else 0

    def __call__(self, padded: NDArray[np.floating[Any]]) -> NDArray[np.float64]:
        return self._rows @ padded[self._span]


class EpochFilter:
    """Takes a padded epoch, as (time, channel), to the low-passed and baseline-corrected epoch.

    Beyond its margins the epoch is mirrored. The cosine transform does exactly that, and has no transient.
    """

    def __init__(self, settings: Settings, layout: EpochWindows) -> None:
        self._layout = layout
        self._gain: NDArray[np.float64] | None = None
        if band := settings.lowpass:
            # The squared magnitude of a digital Butterworth filter, in closed form.
            warped = np.tan(np.pi * np.arange(layout.length) / (2 * layout.length))
            self._gain = 1 / (1 + (warped / np.tan(np.pi * band.cutoff / layout.sfreq)) ** (2 * band.order))

    def __call__(self, padded: NDArray[np.float64]) -> NDArray[np.float64]:
        epoch = self._filter(padded)[self._layout.epoch]
        return epoch - epoch[self._layout.baseline].mean(axis=0) if self._layout.baseline else epoch.copy()

    def probe(self, weights: NDArray[np.floating[Any]]) -> "Probe":
        """Gives `weights @ self(padded)`, which is cheap for few rows."""
        weights = weights.astype(np.float64)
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
