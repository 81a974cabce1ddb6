"""A first reading of an XDF file, for all but its signal: stamps, clocks, markers and the trigger line.

Of a whole file it gives hindsight, and of one that grows all that is known so far.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rigctl.errors import Refusal
from rigctl.protocol.reading.spelling import nearest
from rigctl.protocol.reading.units import show_count, show_rate
from rigctl_analysis.arrays import Array
from rigctl_analysis.movement import is_position

from ..companions import Impedances, head_position
from ..description import channel_labels, channel_types, read_signal
from ..markers import Legend
from ..options import ReadOptions
from ..vendor_files import DEFAULT_CHANNELS
from ..xdf import Offset, Opened, Samples, XdfReader
from .clocks import ClockRun, SenderClock
from .marker_streams import Columns, MarkerStream
from .streams import streams_in
from .timeline import Rate, Timeline
from .triggers.convention import Convention
from .triggers.lines import TriggerLines, choose_channels

GAP, OUTSIDE = "gap", "outside the recording"
_BATCH = 4096  # samples that are surveyed at a time
_NEAR = 30.0  # seconds from a signal, within which a marker is taken to be on its clock
_ARRIVAL = 2.0  # seconds by which a marker and its samples may arrive apart
_SMEARING = 0.002  # seconds of jitter
_POSITION_PERIOD = 0.09  # seconds; head positions that come faster are thinned


class SentPosition(NamedTuple):
    stream: int
    stamp: float
    row: int  # in its stream
    position: Array


@dataclass(frozen=True)
class Habits:
    """What the survey concludes, and a reading of the file rests on."""

    rate: Rate
    lines: tuple[Convention, ...]
    columns: dict[int, Columns]

    def is_like(self, other: "Habits", *, exactly: bool) -> bool:
        """Unless `exactly`, it overlooks what changes with every second of a growing file."""
        same_columns = all(self.columns.get(stream, own) == own for stream, own in other.columns.items())
        ours, theirs = self.rate, other.rate
        if exactly:
            return same_columns and (ours.used, ours.others, self.lines) == (
                theirs.used,
                theirs.others,
                other.lines,
            )
        return (
            same_columns
            and math.isclose(ours.used, theirs.used, rel_tol=0.005)
            and len(ours.others) == len(theirs.others)
            and all(map(Convention.is_like, self.lines, other.lines))
        )


class XdfSurvey:
    def __init__(self, path: Path, reading: ReadOptions) -> None:
        self.path, self.streams, self._reading = path, streams_in(path), reading
        self.signal, self._choice_notes = self.streams.choose_signal(reading)
        self.header = header = self.streams.headers[self.signal]
        declared = reading.sfreq or header.sfreq
        self.described = read_signal(header.at_rate(declared or 1000.0), reading)
        self.delay = header.stated_delay if reading.stream_delay is None else reading.stream_delay
        legends = {stream: legend for stream, h in self.streams.headers.items() if (legend := Legend.read(h))}
        self.own = next(iter(legends), None)
        self.markers: dict[int, MarkerStream] = {}
        self.impedances = Impedances(header)
        self.positions: list[SentPosition] = []
        self._positions_sent = self._odd_positions = 0
        for stream in self.streams.headers:
            self._open(stream)
        self._require_markers()
        self.legend = legends[self.own] if self.own is not None and self.own in self.markers else None
        self.trigger_stream, self.lines = self._find_triggers()
        self.timeline = Timeline(declared)
        self.timelines = {
            self.trigger_stream: Timeline(self.streams.headers[self.trigger_stream].sfreq),
            self.signal: self.timeline,
        }
        self.clocks: dict[int, SenderClock] = defaultdict(SenderClock)
        self._leads: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=64))
        self._unrelated: set[int] = set()
        self.reader = XdfReader(path)
        self.is_final = False
        self._conclude_at = 0.0
        self.update(final=False)

    def update(self, *, final: bool) -> None:
        batches: dict[int, list[Samples]] = defaultdict(list)
        sizes: dict[int, int] = defaultdict(int)
        for chunk in self.reader.chunks(final=final):
            match chunk:
                case Opened(stream, header) if stream not in self.streams.headers:
                    self.streams.headers[stream] = header
                    self._open(stream)
                case Offset(stream, time, value):
                    self.clocks[stream].add(time, value)
                case Samples(stream, stamps, values) if stream in self.timelines:
                    self.clocks[stream].note_stamps(stamps)
                    if stream == self.signal and len(values):
                        self.impedances.take(stream, self.header, values[-1])
                    lines = self.lines.columns if self.lines and stream == self.trigger_stream else []
                    batches[stream].append(Samples(stream, stamps, values[:, lines]))
                    sizes[stream] += len(stamps)
                    if sizes[stream] >= _BATCH:
                        self._take(batches.pop(stream))
                        del sizes[stream]
                case Samples(stream, stamps, values) if stream in self.markers:
                    self.clocks[stream].note_stamps(stamps)
                    self.markers[stream].add(stamps, values)
                    self._note_lead(stream, stamps[-1])
                case Samples(stream, stamps, values) if (
                    len(values) and self.streams.headers[stream].is_companion
                ):
                    self.clocks[stream].note_stamps(stamps)
                    self._take_companion(chunk)
        for batch in batches.values():
            self._take(batch)
        if final and not self.is_final:
            self.is_final, self._conclude_at = True, 0
            for timeline in self.timelines.values():
                timeline.finish()
        if (settled := self.timeline.settled) >= self._conclude_at:
            columns = {stream: own.columns() for stream, own in self.markers.items() if own.rows}
            rate = self.timeline.rate()
            rate = Rate(self._reading.rate, rate.measured) if self._reading.rate else rate
            self.habits = Habits(rate, self.lines.conventions() if self.lines else (), columns)
            self._unrelated = set(filter(self._is_unrelated, self._leads))
            second = self.habits.rate.used
            self._conclude_at = settled + min(max(settled / 20, second / 4), 3 * second) if settled else 1

    @property
    def counts_markers(self) -> bool:
        """Whether the trigger channel shows the number of each marker, and not a code."""
        if not self.lines or self.trigger_stream != self.signal:
            return False
        is_numbered = any(own.is_numbered for own in self.markers.values())
        return self.lines.name.casefold() == "mkidx" or (is_numbered and self.lines.surveys[0].is_counting())

    def sample_of(self, stream: int, stamp: float, count: int) -> float | None:
        """The settled sample of the signal that was taken at this stamp of a stream, if there is one."""
        for time, run in self._signal_times(stream, stamp, count):
            for sample in self.timeline.samples_at(time):
                if run is None or self.clocks[self.signal].run_of(time, round(sample)) is run:
                    return sample
        return None

    def sample_after(self, stream: int, stamp: float, count: int) -> int | None:
        """The first settled sample that is later, if there is one."""
        return min(
            (
                sample
                for time, run in self._signal_times(stream, stamp, count)
                for sample, then in self.timeline.samples_after(time)
                if run is None or self.clocks[self.signal].run_of(then, sample) is run
            ),
            default=None,
        )

    def notes(self, habits: Habits) -> Iterator[str]:
        """On how the file is read."""
        yield from self._choice_notes
        name, declared, (used, measured, others) = self.header.name, self.header.sfreq, habits.rate
        if self._reading.rate:
            yield f'Stream "{name}" is taken to run at {show_rate(used)}, as stated.'
        elif used != declared and (measured or not declared):
            said = show_rate(declared) if declared else "no rate"
            lost = (
                f" If it loses {1 - used / declared:.0%} of its samples"
                if 0.8 * declared < used < declared
                else ""
            )
            yield (
                f'Stream "{name}" declares {said}, and its stamps run at {show_rate(used)}, which is used.'
                f"{lost or ' If the stamps are wrong'}, state the true rate with --rate."
            )
        elif measured and not 0.5 < measured / used < 2:
            yield f'The stamps of "{name}" are not seconds: they rise by {used / measured:.3g} a second.'
        if others:
            rates = show_rate(max(others, key=lambda span: span[1] - span[0])[2])
            yield (
                f'Stream "{name}" changed its rate from {show_rate(used)} to {rates}, as when its app is '
                "restarted with other settings. The trials at that rate are lost."
            )

    def closing_notes(self, habits: Habits, *, are_markers_used: bool) -> Iterator[str]:
        """On what only the whole file shows."""
        name, (_, measured, _) = self.header.name, habits.rate
        if self.lines and not self.counts_markers:
            yield from self.lines.notes(habits.lines)
        for stream, columns in habits.columns.items():
            yield from self.markers[stream].notes(columns)
        if self.timeline.settled < 2:
            yield f'Stream "{name}" has {self.timeline.settled} samples.'
        if are_markers_used and (jitter := self.timeline.jitter()) > _SMEARING:
            lateness = self.timeline.lateness()
            taken = (
                f"They are taken to be late, by {lateness * 1e3:.0f} ms on average"
                if lateness
                else "They are smoothed"
            )
            yield (
                f'The stamps of "{name}" jitter by {jitter * 1e3:.1f} ms (SD), as on a wireless link. '
                f"{taken}. Trials that are timed by markers may be shifted or scattered by a part of that, "
                "which smears early peaks. A trigger channel avoids it."
            )
        if are_markers_used and (foreign := [s for s, clock in self.clocks.items() if clock.is_foreign]):
            names = " and ".join(f'"{self.streams.name_of(stream)}"' for stream in foreign)
            yield (
                f"The stamps of {names} are not on LSL's clock, so their offsets say nothing. Latencies are "
                "right only if markers and samples were stamped by one clock."
            )
        if self._odd_positions:
            yield (
                f"{show_count(self._odd_positions, 'row')} of the stream of head positions held no "
                "rotation and shift in metres, and were ignored."
            )
        if self.reader.unstamped:
            unstamped = show_count(self.reader.unstamped, "sample")
            yield f"{unstamped} had no valid stamp. Markers among them are lost."
        if gaps := len(self.timeline.gaps):
            yield (
                f'Stream "{name}" has {show_count(gaps, "gap")}, where samples are missing or its '
                "clock jumped. Epochs across a gap are rejected."
            )
        if self.reader.broken_off:
            yield f"{self.path.name} is torn or damaged, and was read only up to there."
        if damaged := self.reader.damaged:
            width = 8 if self.header.format == "double64" else 4
            seconds = damaged / ((measured or habits.rate.used) * self.header.channels * width)
            yield (
                f"{self.path.name} is torn or damaged: {damaged} bytes, about {seconds:.2g} s, could not be "
                "read. The rest was used, and the file is unchanged."
            )

    def _open(self, stream: int) -> None:
        header, chosen = self.streams.headers[stream], self._reading.markers
        is_chosen = not chosen or any(
            stream in self.streams.called(n) for n in (chosen, chosen.rpartition(":")[0]) if n
        )
        if is_chosen and not (header.is_signal or header.is_companion) and stream != self.signal:
            self.markers[stream] = MarkerStream(header, self.streams.name_of(stream))

    def _require_markers(self) -> None:
        if (chosen := self._reading.markers) and not self.markers:
            known = [
                self.streams.name_of(s) for s, header in self.streams.headers.items() if not header.is_signal
            ]
            raise Refusal(f'{self.path.name} has no marker stream "{chosen}". {nearest(chosen, known)}')

    def _find_triggers(self) -> tuple[int, TriggerLines | None]:
        """The signal's own channel comes first."""
        reading, legend, info = self._reading, self.legend, self.described.info
        is_ours = bool(legend and legend.sends_codes)
        named = reading.trigger_channel or (legend.channel if legend and is_ours else None)
        if not (named or (reading.wants_triggers and (is_ours or not legend))):
            return self.signal, None
        channels = {self.signal: (info["ch_names"], info.get_channel_types())} | {
            stream: (channel_labels(header, reading), channel_types(header, reading))
            for stream, header in self.streams.headers.items()
            if header.is_signal and stream != self.signal
        }
        if named:
            first = named.partition(",")[0].strip()
            having = {stream: own for stream, own in channels.items() if {named, first} & set(own[0])}
            channels = having or {self.signal: channels[self.signal]}
        for stream, (labels, types) in channels.items():
            if names := choose_channels(labels, types, named, partial(self._changing, stream, labels)):
                mask = reading.trigger_mask or (legend.mask if legend else None)
                wanted = tuple(legend.codes.values()) if legend else reading.codes
                columns = [labels.index(name) for name in names]
                return stream, TriggerLines(
                    names, columns, mask, wanted, reading.trigger_coding, is_ours=is_ours
                )
        return self.signal, None

    def _changing(self, stream: int, labels: list[str], columns: list[int]) -> list[bool] | None:
        """Unknown of a recording that has only just begun. A sum of all lines needs no rival."""
        if self.streams.counts[stream] < 500 or any(labels[column] in DEFAULT_CHANNELS for column in columns):
            return None
        low, high = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
        for chunk in XdfReader(self.path).chunks(final=True):
            if isinstance(chunk, Samples) and chunk.stream == stream:
                values = chunk.values[:, columns]
                low, high = np.minimum(low, values.min(axis=0)), np.maximum(high, values.max(axis=0))
        return [bool(differs) for differs in high > low]

    def _take_companion(self, chunk: Samples) -> None:
        if (header := self.streams.headers[chunk.stream]).is_impedances:
            self.impedances.take(chunk.stream, header, chunk.values[-1])
            return
        for stamp, row in zip(chunk.stamps.tolist(), chunk.values, strict=True):
            if not is_position(position := head_position(row)):
                self._odd_positions += 1
            elif not (self.positions and 0 <= stamp - self.positions[-1].stamp < _POSITION_PERIOD):
                self.positions.append(SentPosition(chunk.stream, stamp, self._positions_sent, position))
            self._positions_sent += 1

    def _note_lead(self, stream: int, stamp: float) -> None:
        if not math.isnan(lead := stamp - self.clocks[self.signal].last):
            self._leads[stream].append(lead)

    def _is_unrelated(self, stream: int) -> bool:
        """Where no offset relates two clocks, the order of arrival can still show that their zeros differ."""
        clocks, leads = (self.clocks[stream], self.clocks[self.signal]), self._leads[stream]
        if stream == self.own or len(leads) < 5 or any(own.known and not own.is_foreign for own in clocks):
            return False
        low, high = np.quantile(leads, [0.1, 0.9])
        return bool(high - low < _ARRIVAL and abs(low + high) / 2 > _ARRIVAL + abs(self.delay))

    def _take(self, batch: list[Samples]) -> None:
        self.timelines[batch[0].stream].add(np.concatenate([chunk.stamps for chunk in batch]))
        if self.lines and batch[0].stream == self.trigger_stream:
            self.lines.feed(np.concatenate([chunk.values for chunk in batch]))

    def _signal_times(self, stream: int, stamp: float, count: int) -> list[tuple[float, ClockRun | None]]:
        """What the signal's clock showed then, on each of its runs between resets."""
        if stream in self._unrelated:
            return []
        ours, theirs = self.clocks[self.signal], self.clocks[stream]
        time = theirs.run_of(stamp, count).to_recorder(stamp)
        times: list[tuple[float, ClockRun | None]] = [
            (run.to_sender(time) + self.delay, run) for run in ours.runs
        ]
        if not ours.is_foreign or any(self.timeline.spans(then, _NEAR) for then, _ in times):
            return times
        if theirs.is_foreign:  # the offsets are between clocks that neither stream uses
            return [(stamp + self.delay, None)]
        # When the samples arrived is good enough to tell which trigger is which, and for nothing finer.
        is_rough = stream == self.own and self.legend and self.legend.sends_codes and self.lines
        return [(time - ours.arrival, None)] if is_rough else times
