"""The recording's last seconds, as the window needs them: in columns of pixels, and checked."""

import threading
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.aligned.recording import RawChunk
from rigctl.acquisition.aligned.survey import XdfSurvey
from rigctl.acquisition.aligned.xdf_recording import XdfRecording
from rigctl.acquisition.markers import TrialMarker
from rigctl.acquisition.options import ReadOptions
from rigctl.protocol.protocol import condition_name
from rigctl_analysis.averaging import EventChunk, Filter, HeadTracker, Pass, Sections, harmonics
from rigctl_analysis.measures import SensorCheck, check_sensors

from .scene import ChannelGroups

_CHECKED, _FEWEST_CHECKED, _CHECK_PERIOD = 4.0, 1.0, 1.0  # seconds
_COLUMNS_PER_SECOND = 150
_MOST_COLUMNS = 2560
_POLL_PERIOD, _RETRY_PERIOD = 0.02, 0.5


class TraceEvent(NamedTuple):
    column: float
    text: str
    is_trigger: bool = False
    condition: str | None = None


class Envelope(NamedTuple):
    """The range of each channel in each column of pixels, so that no spike falls between them."""

    sensors: ChannelGroups
    rate: float  # columns a second
    end: int  # columns since the recording began
    low: NDArray[np.float32]  # (column, channel)
    high: NDArray[np.float32]
    events: tuple[TraceEvent, ...]


class Reducer:
    def __init__(self, sensors: ChannelGroups) -> None:
        sfreq = sensors.info["sfreq"]
        self._step = max(round(sfreq / _COLUMNS_PER_SECOND), 1)
        empty = np.empty((0, sensors.info["nchan"]), np.float32)
        self._unreduced: deque[NDArray[Any]] = deque([empty])
        self._first = self._received = 0  # the samples at which those begin and end
        self._filter = DisplayFilter()
        self._sections: Sections | None = None
        self._pass: Pass | None = None
        self._events: deque[TraceEvent] = deque(maxlen=1000)
        self.envelope = Envelope(sensors, sfreq / self._step, 0, empty, empty, ())

    def filter_with(self, wanted: "DisplayFilter") -> None:
        """The traces begin anew, so that none is half filtered."""
        if wanted != self._filter:
            self._filter, self._sections, self._pass = (
                wanted,
                wanted.sections(self.envelope.sensors.info),
                None,
            )
            self.envelope = self.envelope._replace(low=self.envelope.low[:0], high=self.envelope.high[:0])

    def feed(self, chunks: Iterable[RawChunk]) -> None:
        for chunk in chunks:
            self._take(chunk)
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

    def _take(self, chunk: RawChunk) -> None:
        samples = chunk.samples
        if self._sections and len(samples):
            samples = np.array(samples, float, order="C")
            self._pass = self._pass or self._sections.forward(samples[:1])
            self._pass(samples)
        self._unreduced.append(samples)
        self._received += len(chunk.samples)
        # After a freeze, what would scroll off at once is skipped.
        while self._received - self._first - len(self._unreduced[0]) > _MOST_COLUMNS * self._step:
            self._first += len(self._unreduced.popleft())
        self._events += (
            TraceEvent(at / self._step, str(code), is_trigger=True) for at, code in chunk.triggers
        )
        self._events += (TraceEvent(span.start / self._step, span.reason) for span in chunk.bad_spans)
        for marker in chunk.markers:
            text, condition = marker.text, None
            if marker.ours and (trial := TrialMarker.parse(marker.text)):
                text, condition = trial.stimulus, condition_name(trial.block, trial.stimulus)
            self._events.append(TraceEvent(marker.sample / self._step, text, condition=condition))


class DisplayFilter(NamedTuple):
    """Run forward only, so that the traces do not wait."""

    highpass: Filter | None = None
    lowpass: Filter | None = None
    notch: bool = False

    def sections(self, info: mne.Info) -> Sections | None:
        sfreq, mains = info["sfreq"], [info["line_freq"]] if info["line_freq"] else [50.0, 60.0]
        notches = sorted({each for own in mains for each in harmonics(own, sfreq)}) if self.notch else []
        lowpass = self.lowpass if self.lowpass and self.lowpass.cutoff < sfreq / 2 else None
        return (
            Sections(self.highpass, notches, sfreq, lowpass) if self.highpass or lowpass or notches else None
        )


@dataclass(frozen=True, eq=False)
class Checks:
    sensors: ChannelGroups
    by_type: dict[str, SensorCheck]


class Tail:
    """Reads in a thread, so that a slow disk cannot hold up the abort button."""

    def __init__(self, path: Path, reading: ReadOptions) -> None:
        self.path = path
        self.display_filter = DisplayFilter()
        self.envelope: Envelope | None = None
        self.has_coils = False  # whose signals are taken out
        self.problem: str | None = None
        self._checks: Checks | None = None
        self._checked_at = self._asked_at = -np.inf
        self._closing = threading.Event()
        threading.Thread(target=self._keep_reading, args=(reading,), daemon=True).start()

    def checks(self) -> Checks | None:
        """They are renewed only while somebody asks for them."""
        self._asked_at = time.monotonic()
        return self._checks

    def close(self) -> None:
        self._closing.set()

    def _keep_reading(self, reading: ReadOptions) -> None:
        while not self._closing.is_set():
            try:
                recording, self.problem = XdfRecording(XdfSurvey(self.path, reading)), None
                self._follow(recording)
            except Exception as error:  # such as a file whose streams are not described yet
                self.envelope, self.problem = None, str(error)
                self._closing.wait(_RETRY_PERIOD)

    def _follow(self, recording: XdfRecording) -> None:
        sensors, coils = ChannelGroups(info=recording.info), HeadTracker(recording.info, follows=False)
        reducer, latest = Reducer(sensors), Latest(round(_CHECKED * recording.info["sfreq"]))

        def without_coils(chunk: RawChunk) -> RawChunk:
            latest.add(samples := coils.feed(EventChunk(chunk.samples, (), chunk.bad_spans)).samples)
            return chunk._replace(samples=samples)

        while not (self._closing.wait(_POLL_PERIOD) or recording.outdated):
            reducer.filter_with(self.display_filter)
            reducer.feed(map(without_coils, recording.read(final=False)))
            self.envelope, self.has_coils = reducer.envelope, bool(coils.windows_with_coils)
            is_due = self._checked_at + _CHECK_PERIOD < time.monotonic() < self._asked_at + _CHECK_PERIOD
            if is_due and latest.count >= _FEWEST_CHECKED * recording.info["sfreq"]:
                self._checks = check_all(sensors, latest.samples(), recording.impedances)
                self._checked_at = time.monotonic()


class Latest:
    def __init__(self, length: int) -> None:
        self._length, self.count = length, 0
        self._chunks: deque[NDArray[Any]] = deque()

    def add(self, samples: NDArray[Any]) -> None:
        self._chunks.append(samples)
        self.count += len(samples)
        while self.count - len(self._chunks[0]) >= self._length:
            self.count -= len(self._chunks.popleft())

    def samples(self) -> NDArray[Any]:
        return np.concatenate(self._chunks)[-self._length :]


def check_all(sensors: ChannelGroups, samples: NDArray[Any], impedances: NDArray[Any]) -> Checks:
    sfreq, mains = sensors.info["sfreq"], sensors.info["line_freq"]
    return Checks(
        sensors,
        {
            kind: check_sensors(
                samples.T[picks], sfreq, mains, impedances[picks], are_electrodes=kind == "eeg"
            )
            for kind, picks in sensors.groups.items()
        },
    )
