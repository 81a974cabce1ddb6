"""What every kind of recording is read into."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl_analysis.averaging import BadSpan
from rigctl_analysis.movement import StatedPosition

from ..markers import Legend
from .triggers.convention import Convention
from .triggers.detector import RecordedTrigger
from .triggers.lines import TriggerLines


class Marker(NamedTuple):
    sample: float
    text: str
    ours: bool = False
    lost: str | None = None  # why no sample was taken at its time
    source: str = ""  # its stream, and its column if that has several
    code: int | None = None  # if its text does not give it


class EventCensus(NamedTuple):
    """The events that a recording is known to hold, also beyond what has been read."""

    codes: Collection[int]  # on its trigger channel
    markers: Sequence[Marker]  # it only grows
    heights: Mapping[int, float]  # of each code's pulses, on an analogue channel
    part: int = 0  # which of several pooled files this is about: the one that is being read

    @classmethod
    def of(
        cls, lines: TriggerLines | None, conventions: Sequence[Convention], markers: Sequence[Marker]
    ) -> "EventCensus":
        heights = {code: height for own in conventions for height, code in own.levels}
        return cls(lines.codes(conventions) if lines else (), markers, heights)


class RawChunk(NamedTuple):
    """The next samples, as (time, channel) in SI units, and what has become known with them."""

    samples: NDArray[Any]
    triggers: Sequence[RecordedTrigger] = ()
    markers: Sequence[Marker] = ()
    bad_spans: Sequence[BadSpan] = ()
    positions: Sequence[StatedPosition] = ()


class Recording(Protocol):
    info: mne.Info
    notes: list[str]
    legend: Legend | None  # of rigctl's own markers, if the recording has them
    trigger_channel: str | None
    first_time: float  # of its first sample, as MNE counts

    @property
    def progress(self) -> float: ...

    @property
    def outdated(self) -> bool:
        """Whether what was recorded later shows that it must be read again."""

    def again(self) -> "Recording":
        """From its start, with all that has been learnt."""

    def census(self) -> EventCensus: ...

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        """What is new since the last call. `final` says that the recording will not grow any more."""


class Backlog:
    """Samples that wait until all that concerns them is known."""

    def __init__(self, channels: int) -> None:
        self._empty = np.empty((0, channels), np.float32)
        self._chunks: deque[NDArray[Any]] = deque()
        self.received = self.released = 0

    def add(self, samples: NDArray[Any]) -> None:
        if len(samples):
            self._chunks.append(samples)
            self.received += len(samples)

    def release(self, until: int) -> NDArray[Any]:
        parts = []
        while self._chunks and self.released < until:
            part, rest = np.split(self._chunks.popleft(), [until - self.released])
            if len(rest):
                self._chunks.appendleft(rest)
            parts.append(part)
            self.released += len(part)
        return parts[0] if len(parts) == 1 else np.concatenate([self._empty, *parts])
