"""What every kind of recording is read into."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl_analysis.averaging import BadSpan

from ..markers import Legend
from .triggers import RecordedTrigger


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user or the rig says about how to read a recording."""

    stream: str | None = None
    source_id: str | None = None
    unit: str | None = None
    stream_delay: float | None = None
    sensors: str | None = None
    wants_triggers: bool = True
    trigger_channel: str | None = None
    trigger_mask: int | None = None
    largest_code: int = 0


class Marker(NamedTuple):
    sample: float
    text: str
    ours: bool = False
    lost: str | None = None  # why no sample was taken at its time


class RawChunk(NamedTuple):
    """The next samples, as (time, channel) in SI units, and what has become known with them."""

    samples: NDArray[Any]
    triggers: Sequence[RecordedTrigger] = ()
    marks: Sequence[Marker] = ()
    holes: Sequence[BadSpan] = ()


class Recording(Protocol):
    info: mne.Info
    notes: list[str]
    legend: Legend | None  # of rigctl's own markers, if the recording has them
    trigger_channel: str | None

    @property
    def progress(self) -> float: ...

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
