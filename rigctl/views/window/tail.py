"""The last seconds of a growing recording, reduced to what a screen can show."""

import threading
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.aligned.recording import RawChunk, ReadOptions
from rigctl.acquisition.aligned.xdf_recording import XdfRecording
from rigctl.acquisition.markers import TrialMarker

from .scene import Sensors

_COLUMNS_PER_SECOND = 150
_MOST_COLUMNS = 2560
_POLL_PERIOD, _RETRY_PERIOD = 0.02, 0.5


class Event(NamedTuple):
    column: float
    text: str
    is_trigger: bool = False
    condition: str | None = None


class Envelope(NamedTuple):
    """The range of each channel in each column of pixels, so that no spike falls between them."""

    sensors: Sensors
    rate: float  # columns a second
    end: int  # columns since the recording began
    low: NDArray[np.float32]  # (column, channel)
    high: NDArray[np.float32]
    events: tuple[Event, ...]


class Reducer:
    def __init__(self, sensors: Sensors) -> None:
        sfreq = sensors.info["sfreq"]
        self._step = max(round(sfreq / _COLUMNS_PER_SECOND), 1)
        empty = np.empty((0, sensors.info["nchan"]), np.float32)
        self._unreduced: deque[NDArray[Any]] = deque([empty])
        self._first = self._received = 0  # the samples at which those begin and end
        self._events: deque[Event] = deque(maxlen=1000)
        self.envelope = Envelope(sensors, sfreq / self._step, 0, empty, empty, ())

    def feed(self, stretches: Iterable[RawChunk]) -> None:
        for stretch in stretches:
            self._take(stretch)
        old, step = self.envelope, self._step
        start, end = -(-self._first // step), self._received // step
        if end <= start:
            return
        samples = np.concatenate(self._unreduced, dtype=np.float32)
        _, whole, rest = np.split(samples, [start * step - self._first, end * step - self._first])
        self._unreduced, self._first = deque([rest]), end * step
        columns = np.nan_to_num(whole, posinf=0, neginf=0).reshape(end - start, step, -1)
        kept = slice(None) if start == old.end else slice(0)
        self.envelope = old._replace(
            end=end,
            low=np.concatenate([old.low[kept], columns.min(axis=1)])[-_MOST_COLUMNS:],
            high=np.concatenate([old.high[kept], columns.max(axis=1)])[-_MOST_COLUMNS:],
            events=tuple(self._events),
        )

    def _take(self, stretch: RawChunk) -> None:
        self._unreduced.append(stretch.samples)
        self._received += len(stretch.samples)
        # After a freeze, what would scroll off at once is skipped.
        while self._received - self._first - len(self._unreduced[0]) > _MOST_COLUMNS * self._step:
            self._first += len(self._unreduced.popleft())
        self._events += (Event(at / self._step, str(code), is_trigger=True) for at, code in stretch.triggers)
        self._events += (Event(hole.start / self._step, hole.reason) for hole in stretch.holes)
        for mark in stretch.marks:
            trial = TrialMarker.parse(mark.text) if mark.ours else None
            text, condition = (
                (trial.stimulus, f"{trial.block}/{trial.stimulus}") if trial else (mark.text, None)
            )
            self._events.append(Event(mark.sample / self._step, text, condition=condition))


class Tail:
    """Reads in a thread, so that a slow disk cannot hold up the abort button."""

    def __init__(self, path: Path, reading: ReadOptions) -> None:
        self.path = path
        self.envelope: Envelope | None = None
        self.problem: str | None = None
        self._closing = threading.Event()
        threading.Thread(target=self._keep_reading, args=(reading,), daemon=True).start()

    def close(self) -> None:
        self._closing.set()

    def _keep_reading(self, reading: ReadOptions) -> None:
        while not self._closing.is_set():
            try:
                source = XdfRecording(self.path, reading)
                reducer, self.problem = Reducer(Sensors(info=source.info)), None
                while not self._closing.wait(_POLL_PERIOD):
                    reducer.feed(source.read(final=False))
                    self.envelope = reducer.envelope
            except Exception as error:  # such as a file whose streams are not described yet
                self.envelope, self.problem = None, str(error)
                self._closing.wait(_RETRY_PERIOD)
