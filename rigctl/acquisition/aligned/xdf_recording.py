"""One signal of an XDF file, with the events of all its streams placed on that signal's samples."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import mne

from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import BadSpan
from rigctl_analysis.movement import Origin, StatedPosition

from ..xdf import Samples, XdfReader
from .marker_streams import StreamMarker, code_in
from .recording import Backlog, EventCensus, Marker, RawChunk
from .survey import GAP, OUTSIDE, XdfSurvey
from .triggers.detector import RecordedTrigger, TriggerDetector

OTHER_RATE = "other sampling rate"
# Recorders measure offsets every 5 s. An event that fits no sample waits this long for a new one.
_OFFSET_PATIENCE = 12.0
_OFFSET_TRIES = 32


class _Event(NamedTuple):
    """A marker, or a trigger of another stream."""

    stream: int
    marker: StreamMarker
    since: int  # samples of the signal, when it became known


_Place = tuple[float, str | None]  # a sample, and why that is no true one


class XdfRecording:
    first_time = 0.0

    def __init__(self, survey: XdfSurvey) -> None:
        self._survey, self._habits = survey, survey.habits
        info, scale, notes = survey.described
        self.info, self.notes = _at_rate(info, self._habits.rate.used), [*notes, *survey.notes(self._habits)]
        self._scale = (
            None if (scale == 1).all() and survey.header.format in ("float32", "double64") else scale
        )
        self.legend, self._has_counter = survey.legend, survey.counts_markers
        self._sends_codes = bool(self.legend and self.legend.sends_codes)
        has_triggers = survey.lines and (self._sends_codes or not self._has_counter)
        self.trigger_channel = survey.lines.name if survey.lines and has_triggers else None
        self._reader, self._trigger_reader = XdfReader(survey.path), XdfReader(survey.path)
        self._detector: TriggerDetector | None = None
        self._backlog = Backlog(survey.header.channels)
        self._rows_read: Counter[int] = Counter()
        self._census: list[Marker] = []
        self._unplaced: list[_Event] = []
        self._due: list[tuple[float, int, Marker | RecordedTrigger]] = []
        self._order = itertools.count()
        self._placed_early: list[tuple[_Event, _Place]] = []
        self._gaps_given = self._positions_given = self._surveyed = 0
        self._has_begun = self._has_ended = False

    @property
    def progress(self) -> float:
        return self._reader.progress

    @property
    def impedances(self) -> Array:
        """The latest of each channel, in ohms. NaN where none is known."""
        return self._survey.impedances.ohms.copy()

    @property
    def outdated(self) -> bool:
        survey = self._survey
        if survey.counts_markers != self._has_counter or not survey.habits.is_like(
            self._habits, exactly=survey.is_final
        ):
            return True
        for event, (sample, lost) in self._placed_early if survey.is_final else ():
            now = self._place(event)
            if not (now and now[1] == lost and abs(now[0] - sample) < 1e-3):
                return True
        return False

    def again(self) -> "XdfRecording":
        return XdfRecording(self._survey)

    def census(self) -> EventCensus:
        survey = self._survey
        return EventCensus.of(None if self._has_counter else survey.lines, survey.habits.lines, self._census)

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        survey = self._survey
        survey.update(final=final)
        if not self._has_begun and (survey.timeline.settled or final):
            self._begin()
        if not self._has_begun:
            return
        limit = min(survey.timeline.settled, self._read_other_triggers(final))
        self._place_events()
        is_here = self._detector and survey.trigger_stream == survey.signal
        detector, columns = self._detector if is_here else None, survey.lines.columns if survey.lines else []
        for chunk in self._reader.chunks(final=final, until=survey.reader.position):
            if isinstance(chunk, Samples) and chunk.stream == survey.signal:
                self._backlog.add(chunk.values if self._scale is None else chunk.values * self._scale)
                triggers = detector.feed(chunk.values[:, columns]) if detector else []
                until = min(limit, detector.settled if detector else self._backlog.received)
                yield self._chunk(triggers, until, self._backlog.received)
        if final:
            yield self._chunk(detector.finish() if detector else [], self._backlog.received, math.inf)
            if not self._has_ended:
                by_markers = bool(self._census) and not self.census().codes
                self.notes += survey.closing_notes(survey.habits, are_markers_used=by_markers)
            self._has_ended = True

    def _begin(self) -> None:
        """Nothing has been read yet, so all that was learnt since the opening can still be used."""
        survey, rate = self._survey, self._habits.rate
        if survey.habits.rate.used == rate.used:
            stale, self._habits = set(survey.notes(self._habits)), survey.habits
            self.notes += [note for note in survey.notes(self._habits) if note not in stale]
        if survey.lines and not self._has_counter:
            sfreq = survey.streams.headers[survey.trigger_stream].sfreq or rate.used
            self._detector = TriggerDetector(self._habits.lines, sfreq, survey.lines.mask)
        self._has_begun, self._surveyed = True, survey.timeline.settled

    def _read_other_triggers(self, final: bool) -> float:
        """Returns the sample of the signal up to which they are known."""
        survey, stream = self._survey, self._survey.trigger_stream
        if not (self._detector and survey.lines) or stream == survey.signal:
            return math.inf
        timeline, found = survey.timelines[stream], []
        for chunk in self._trigger_reader.chunks(final=final, until=survey.reader.position):
            if isinstance(chunk, Samples) and chunk.stream == stream:
                found += self._detector.feed(chunk.values[:, survey.lines.columns])
        for sample, code in found + self._detector.finish() if final else found:
            marker = StreamMarker(timeline.time_at(sample), sample, "", "", code)
            self._unplaced.append(_Event(stream, marker, survey.timeline.settled))
        overdue = survey.timeline.settled - _OFFSET_PATIENCE * self.info["sfreq"]
        if final or not (known := min(timeline.settled, self._detector.settled)):
            return math.inf if final else overdue
        reached = survey.sample_of(stream, timeline.time_at(known - 1), known)
        return math.inf if reached is None else max(math.floor(reached), overdue)

    def _place_events(self) -> None:
        survey = self._survey
        for stream, own in survey.markers.items():
            if self._rows_read[stream] < len(own.rows):
                columns = self._habits.columns.setdefault(stream, own.columns())
                markers = list(own.markers(columns, self._rows_read[stream]))
                self._rows_read[stream] = len(own.rows)
                self._unplaced += [_Event(stream, marker, survey.timeline.settled) for marker in markers]
        tried, waiting = len(self._unplaced) if survey.is_final else _OFFSET_TRIES, []
        # A file that is whole but not yet known to be has its many events placed at once.
        fresh = [event for event in self._unplaced[tried:] if event.since == survey.timeline.settled]
        later = [event for event in self._unplaced[tried:] if event.since != survey.timeline.settled]
        for event in (*self._unplaced[:tried], *fresh):
            if (place := self._place(event)) is None:
                waiting.append(event)
                continue
            if not survey.is_final:
                self._placed_early.append((event, place))
            if (found := self._as_found(event, *place)) is not None:
                heapq.heappush(self._due, (found.sample, next(self._order), found))
                self._census += [found] if isinstance(found, Marker) else []
        self._unplaced = later + waiting

    def _as_found(self, event: _Event, sample: float, lost: str | None) -> Marker | RecordedTrigger | None:
        marker = event.marker
        is_trigger = not marker.source or (
            self._has_counter and self._sends_codes and marker.number is not None
        )
        if not is_trigger:
            return Marker(
                sample, marker.text, event.stream == self._survey.own, lost, marker.source, marker.code
            )
        code = marker.code or code_in(marker.text)
        return RecordedTrigger(round(sample), code) if code and not lost else None

    def _place(self, event: _Event) -> _Place | None:
        """None if it is too soon to tell."""
        survey, (stream, marker, since) = self._survey, event
        waited = (survey.timeline.settled - since) / self.info["sfreq"]
        is_overdue = survey.is_final or waited > _OFFSET_PATIENCE
        if not (is_overdue or (survey.clocks[stream].known and survey.clocks[survey.signal].known)):
            return None
        sample = survey.sample_of(stream, marker.stamp, marker.row)
        if self._has_counter and survey.lines and marker.number is not None:
            counted = survey.lines.surveys[0].first_samples(marker.number)
            if counted:  # the count starts again with the app
                return min(
                    counted, key=lambda start: abs(start - (since if sample is None else sample))
                ), None
            if not (survey.is_final or waited > 1):
                return None
        if sample is not None:
            return sample, None
        if is_overdue and (after := survey.sample_after(stream, marker.stamp, marker.row)) is not None:
            return after, GAP if after else OUTSIDE
        return (survey.timeline.settled, OUTSIDE) if survey.is_final else None

    def _chunk(self, triggers: list[RecordedTrigger], until: float, reach: float) -> RawChunk:
        """With the events before `reach`."""
        markers: list[Marker] = []
        start = self._backlog.released
        while self._due and self._due[0][0] < reach:
            found = heapq.heappop(self._due)[2]
            if isinstance(found, Marker):
                markers.append(found)
            else:
                triggers.append(found)
        samples = self._backlog.release(int(until))
        gaps = list(
            itertools.takewhile(lambda gap: gap < reach, self._survey.timeline.gaps[self._gaps_given :])
        )
        self._gaps_given += len(gaps)
        spans = [BadSpan(gap, gap, GAP) for gap in gaps]
        for first, stop, _ in self._habits.rate.others:
            # A span that reached the end of what was known is taken to go on.
            goes_on = not self._survey.is_final and stop > self._surveyed - 4 * self.info["sfreq"]
            low, high = (
                max(first, start),
                self._backlog.released if goes_on else min(stop, self._backlog.released),
            )
            spans += [BadSpan(low, high, OTHER_RATE)] if low < high else []
        return RawChunk(samples, triggers, markers, spans, list(self._positions()))

    def _positions(self) -> Iterator[StatedPosition]:
        """Those that have their sample by now. One from a gap, or from before the start, has the next."""
        survey = self._survey
        for stream, stamp, row, position in survey.positions[self._positions_given :]:
            if not (survey.is_final or (survey.clocks[stream].known and survey.clocks[survey.signal].known)):
                return
            if (sample := survey.sample_of(stream, stamp, row)) is None:
                sample = survey.sample_after(stream, stamp, row)
            if sample is None and not survey.is_final:
                return
            self._positions_given += 1
            yield from () if sample is None else [StatedPosition(round(sample), position, Origin.STREAM)]


def _at_rate(info: mne.Info, sfreq: float) -> mne.Info:
    if sfreq == info["sfreq"]:
        return info
    has_lowpass = info["lowpass"] < min(info["sfreq"], sfreq) / 2
    return mne.Info({**info, "sfreq": sfreq, "lowpass": info["lowpass"] if has_lowpass else sfreq / 2})
