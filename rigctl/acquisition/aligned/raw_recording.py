"""A recording that MNE reads, a few seconds at a time."""

import copy
import math
from collections.abc import Iterator
from typing import Self

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl_analysis.averaging import BadSpan

from ..description import file_signal
from ..formats.findings import findings_of
from ..markers import Legend
from ..options import ReadOptions
from .recording import Backlog, EventCensus, Marker, RawChunk
from .triggers.detector import TriggerDetector
from .triggers.lines import TriggerLines, choose_channels

_VALUES_PER_READ = 1_000_000
_BOUNDARIES = ("boundary", "bad boundary", "edge boundary", "new segment/")


class RawRecording:
    legend: Legend | None = None
    outdated = False

    def __init__(self, raw: mne.io.BaseRaw, reading: ReadOptions) -> None:
        self._raw, self._delay = raw, reading.stream_delay or 0.0
        self.first_time: float = raw.first_time
        first = raw.get_data(stop=min(round(5 * raw.info["sfreq"]), raw.n_times)) if reading.unit else None
        self.info, scale, notes = file_signal(raw.info, reading, first)
        self.notes = [*findings_of(raw.info).notes, *notes]
        self._scale = None if (scale == 1).all() else scale
        self._size = max(_VALUES_PER_READ // len(raw.ch_names), 100)
        self._texts, self._lines = reading.texts, self._survey_lines(reading)
        self.trigger_channel = self._lines.name if self._lines else None
        self._conventions = self._lines.conventions() if self._lines else ()
        self.notes += self._lines.notes(self._conventions) if self._lines else ()
        unused = {"--stream": reading.stream, "--source-id": reading.source_id}
        unused |= {"--markers": reading.markers, "--rate": str(reading.rate or "")}
        if options := [option for option, value in unused.items() if value]:
            self.notes.append(f"This is no file of LSL streams, so {' and '.join(options)} had no effect.")
        if self._delay and not len(raw.annotations):
            self.notes.append(
                "--stream-delay moves markers, and this file has none. For triggers, give --delay."
            )
        self._rewind()

    @property
    def progress(self) -> float:
        return float(self._backlog.received / max(self._raw.n_times, 1))

    def again(self) -> Self:
        other = copy.copy(self)
        other.notes = list(self.notes)
        other._rewind()
        return other

    def census(self) -> EventCensus:
        return EventCensus.of(self._lines, self._conventions, self._markers()[0])

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        markers, bad_spans = self._markers()
        while (start := self._backlog.received) < self._raw.n_times:
            samples = self._raw.get_data(
                start=start, stop=min(start + self._size, self._raw.n_times), verbose="error"
            ).T
            self._backlog.add(samples if self._scale is None else samples * self._scale)
            is_last, until, triggers = self._backlog.received == self._raw.n_times, self._backlog.received, []
            if self._lines:
                triggers = self._detector.feed(samples[:, self._lines.columns])
                triggers += self._detector.finish() if is_last else []
                until = self._detector.settled
            low, reach = start or -math.inf, math.inf if is_last else self._backlog.received
            yield RawChunk(
                self._backlog.release(until),
                triggers,
                [marker for marker in markers if low <= marker.sample < reach],
                [span for span in bad_spans if low <= span.start < reach],
            )

    def _survey_lines(self, reading: ReadOptions) -> TriggerLines | None:
        labels, types, named = self.info["ch_names"], self.info.get_channel_types(), reading.trigger_channel
        if not (
            names := choose_channels(labels, types, named, self._changing)
            if named or reading.wants_triggers
            else []
        ):
            return None
        columns = [labels.index(name) for name in names]
        lines = TriggerLines(names, columns, reading.trigger_mask, reading.codes, reading.trigger_coding)
        for values in self._columns(columns):
            lines.feed(values)
        return lines

    def _changing(self, columns: list[int]) -> list[bool]:
        extremes = np.concatenate([[own.min(axis=0), own.max(axis=0)] for own in self._columns(columns)])
        return [bool(spread) for spread in np.ptp(extremes, axis=0)]

    def _columns(self, columns: list[int]) -> Iterator[NDArray[np.float64]]:
        size = max(_VALUES_PER_READ // len(columns), 100)
        for start in range(0, self._raw.n_times, size):
            yield self._raw.get_data(columns, start, min(start + size, self._raw.n_times), verbose="error").T

    def _rewind(self) -> None:
        self._backlog = Backlog(len(self._raw.ch_names))
        self._detector = TriggerDetector(
            self._conventions, self.info["sfreq"], self._lines.mask if self._lines else None
        )
        self._read_annotations: tuple[list[Marker], list[BadSpan]] | None = None

    def _markers(self) -> tuple[list[Marker], list[BadSpan]]:
        if self._read_annotations is None:
            markers, bad_spans = self._annotations()
            shift = self._delay * self.info["sfreq"]
            self._read_annotations = [m._replace(sample=m.sample + shift) for m in markers], bad_spans
        return self._read_annotations

    def _annotations(self) -> tuple[list[Marker], list[BadSpan]]:
        raw, markers, bad_spans = self._raw, [], []
        annotations = raw.annotations
        # Onsets count from the start of acquisition, which can lie before the first stored sample.
        starts = (annotations.onset * raw.info["sfreq"]).round().astype(int) - raw.first_samp
        for start, duration, text in zip(
            starts.clip(0).tolist(), annotations.duration, annotations.description, strict=True
        ):
            if text.casefold() in _BOUNDARIES:
                bad_spans.append(BadSpan(start, start, "gap"))
            elif text.casefold().startswith("bad") and text not in self._texts:
                length = max(round(duration * raw.info["sfreq"]), 1)
                bad_spans.append(BadSpan(start, start + length, "annotated as bad"))
            else:
                markers.append(Marker(start, str(text).strip()))
        return markers, bad_spans
