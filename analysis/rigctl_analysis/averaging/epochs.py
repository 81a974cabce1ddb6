"""Cuts epochs out of the passing samples."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .artifacts import Artifacts
from .history import History
from .layout import EpochWindows
from .trials import BadSpan, Event, EventChunk

_LATE_EVENTS = 15.0  # seconds of history kept for them


class Epocher:
    """Yields each event once, with its padded epoch as (time, channel), or with why there is none."""

    def __init__(self, layout: EpochWindows, n_channels: int) -> None:
        self._layout, self._n_channels = layout, n_channels
        self._history = History()
        self._artifacts = Artifacts(layout.artifact)
        self._holes: list[BadSpan] = []
        self._waiting: list[tuple[int, int, Event]] = []
        self._arrival = itertools.count()
        self._before = layout.epoch.start + self._artifacts.reach - layout.first
        self._length = layout.length + 2 * self._artifacts.reach

    @property
    def samples_seen(self) -> int:
        return self._history.stop

    def last_needed(self, event: Event) -> int:
        return event.sample - self._before + self._length - 1

    def feed(self, piece: EventChunk) -> Iterator[tuple[Event, NDArray[np.float64] | str]]:
        self._history.append(piece.samples)
        self._holes += piece.holes
        for event in piece.events:
            heapq.heappush(self._waiting, (event.sample, next(self._arrival), event))
            if event.artifact:
                self._artifacts.add(event.sample)
        while self._waiting and self.last_needed(self._waiting[0][2]) < self._history.stop:
            yield self._cut(heapq.heappop(self._waiting)[2])
        oldest = self._history.stop - self._length - round(_LATE_EVENTS * self._layout.sfreq)
        self._history.forget_before(oldest)
        self._artifacts.forget_before(oldest)
        self._holes = [hole for hole in self._holes if hole.stop >= oldest]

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
        for hole in self._holes:
            if hole.start < stop and first < hole.stop:
                return event, hole.reason
            low, high = (max(low, hole.stop), high) if hole.stop <= first else (low, min(high, hole.start))
        data = np.empty((self._length, self._n_channels))
        present = data[low - start : high - start]
        self._history.copy_into(present, low)
        self._artifacts.interpolate(present, low)
        # A margin that reaches past the recording, or into a hole, holds the nearest value.
        data[: low - start], data[high - start :] = present[0], present[-1]
        return event, data[self._artifacts.reach : self._length - self._artifacts.reach]
