"""What goes into the core, and what becomes of each trial. Samples count from the first one fed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray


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

    An event or hole is due no later than the piece that holds its sample. A late event is still
    averaged while its samples are in the history.
    """

    samples: NDArray[Any]
    events: Sequence[Event] = ()
    holes: Sequence[BadSpan] = ()


class Outcome(NamedTuple):
    event: Event
    reason: str | None = None  # None if it was accepted
    channel: str | None = None
