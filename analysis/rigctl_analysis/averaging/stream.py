"""The passing samples, their events, and their stimulus artefacts. Samples count from the first one fed."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..movement import StatedPosition

LATE_EVENTS = 15.0  # seconds for which samples are kept for them
TOO_LATE = "marker came too late"


@dataclass(frozen=True, kw_only=True)
class Event:
    sample: int  # of the stimulus at the skin
    condition: str
    artifact: bool = True
    lost: str | None = None  # why it cannot be averaged, if that is known already
    key: int | None = None  # the caller's own name for it
    pulses: tuple[int, ...] = (0,)  # of a train, in samples from the first; each leaves an artefact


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
    positions: Sequence[StatedPosition] = ()


class Outcome(NamedTuple):
    event: Event
    reason: str | None = None  # None if it was accepted
    channel: str | None = None

    @property
    def verdict(self) -> str:
        return (f"{self.reason} at {self.channel}" if self.channel else self.reason) or "accepted"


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

    def between(self, start: int, stop: int, n_channels: int) -> NDArray[np.float64]:
        self.copy_into(out := np.empty((stop - start, n_channels)), start)
        return out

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

    def add(self, event: Event) -> None:
        for pulse in event.pulses if self._window else ():
            bisect.insort(self._samples, event.sample + pulse)

    def forget_before(self, sample: int) -> None:
        if self._window:
            del self._samples[: bisect.bisect_left(self._samples, sample - self._window[1])]

    def unfinished_from(self, start: int, stop: int) -> int:
        """Where an artefact begins whose line has no anchor before `stop`, or else `stop`."""
        spans = self._spans(start, stop - start)
        return start + spans[-1][0] if spans and start + spans[-1][1] == stop - 1 else stop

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
