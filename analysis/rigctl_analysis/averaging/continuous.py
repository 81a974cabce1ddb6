"""Runs the high-pass and the notch over the passing samples, forward and backward, in flat memory.

Each stretch between gaps or bad spans is filtered on its own. The forward pass keeps its state. The backward
pass takes one block at a time, and starts far enough beyond it to have settled. Blocks count from the start
of their stretch, so the size of the chunks changes nothing.
"""

import bisect
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .iir import Pass, Sections
from .settings import EpochWindows
from .stream import LATE_EVENTS, Artifacts, Event, EventChunk, History

_LIVE_LEAD = 1.0  # seconds that the live average waits, once, at the start of a stretch
_SHORTEST_FOR_A_NOTCH = 1.0  # seconds


class ContinuousFilter:
    """Yields every sample once, in order and later than it came. Stimulus artefacts go first."""

    def __init__(
        self, sections: Sections, layout: EpochWindows, n_channels: int, *, forward_only: bool
    ) -> None:
        self.sections, self._forward_only, self._n_channels = sections, forward_only, n_channels
        self._window, self._artifacts = layout.artifact, Artifacts(layout.artifact)
        self._lead = min(sections.lead, round(_LIVE_LEAD * layout.sfreq)) if forward_only else sections.lead
        self._held = 0  # the newest samples, which the artefact of an event still to come could spoil
        if layout.artifact:
            late = 0 if forward_only else round(LATE_EVENTS * layout.sfreq)
            self._held = max(-layout.artifact[0], 0) + late
        self._recorded, self._passed = History(), History()  # before and after the forward pass
        self._edges: list[int] = []  # where stretches will end
        self._start = self._position = self._released = 0  # of this stretch, and of the two passes
        self._pass: Pass | None = None
        self._shortest = layout.sfreq * (
            1 / sections.highpass.cutoff if sections.highpass else _SHORTEST_FOR_A_NOTCH
        )
        self._in_short_stretches = 0

    @property
    def is_cramped(self) -> bool:
        """Whether most samples lay in stretches too short for the filters to act as they are defined."""
        return self._in_short_stretches > self._position / 2

    def has_missed(self, event: Event) -> bool:
        """Whether this event comes after its artefact has gone into the filter."""
        if not (self._window and event.artifact):
            return False
        return max(event.sample + self._window[0], 0) < self._position

    def feed(self, chunk: EventChunk) -> Iterator[NDArray[np.float64]]:
        self._recorded.append(chunk.samples)
        for event in chunk.events:
            if event.artifact:
                self._artifacts.add(event)
        for span in chunk.bad_spans:
            for edge in {span.start, span.stop}:
                bisect.insort(self._edges, edge)
        yield from self._advance(self._recorded.stop - self._held)

    def finish(self) -> Iterator[NDArray[np.float64]]:
        bisect.insort(self._edges, self._recorded.stop)
        yield from self._advance(self._recorded.stop)

    def _advance(self, until: int) -> Iterator[NDArray[np.float64]]:
        while self._edges and self._edges[0] <= until:
            # An edge that is told late still ends the stretch, so that no step rings on.
            if (edge := max(self._edges.pop(0), self._position)) > self._start:
                yield from self._filter(edge, ends=True)
                if edge - self._start < self._shortest:
                    self._in_short_stretches += edge - self._start
                self._start, self._pass = edge, None
        if until > self._position:
            stop = self._artifacts.unfinished_from(self._position, until)
            if self._pass or stop - self._start >= self._lead:
                yield from self._filter(stop, ends=False)

    def _filter(self, stop: int, *, ends: bool) -> Iterator[NDArray[np.float64]]:
        if stop > self._position:
            anchor = max(self._position - 1, self._start)
            data = self._recorded.between(anchor, stop, self._n_channels)
            self._artifacts.interpolate(data, anchor)
            data = data[self._position - anchor :]
            self._pass = self._pass or self.sections.forward(data[: self._lead])
            self._pass(data)
            self._position = stop
            self._recorded.forget_before(stop - 1)
            self._artifacts.forget_before(stop - 1)
            if self._forward_only:
                yield data
            else:
                self._passed.append(data)
        if not self._forward_only:
            settling = self.sections.settling
            while self._position - self._released >= 3 * settling:
                yield self._backward(2 * settling, settling)
            if ends and self._position > self._released:
                yield self._backward(self._position - self._released, 0)

    def _backward(self, length: int, beyond: int) -> NDArray[np.float64]:
        data = self._passed.between(self._released, self._released + length + beyond, self._n_channels)
        self.sections.backward(data)
        self._released += length
        self._passed.forget_before(self._released)
        return data[:length]
