"""Turns triggers and markers into labelled events."""

from collections import Counter, deque
from collections.abc import Collection, Iterator

from rigctl.errors import Refusal
from rigctl.protocol.analysis.paradigms import Selection
from rigctl.protocol.protocol import Protocol, condition_name
from rigctl.protocol.reading.units import show_counts
from rigctl_analysis.averaging import Event, EventChunk

from ..markers import AnswerMarker, SequencePlace, TrialMarker, starts_a_block
from ..options import ReadOptions
from .foreign_events import ForeignEvents
from .reconciler import Reconciler, Sent
from .recording import Backlog, RawChunk, Recording
from .sorting import Sorter
from .triggers.convention import ANY_CODE

# With an artefact to remove, samples wait this long for a marker that could still come.
_MARKER_LATENCY = 0.25


class Labeller:
    """rigctl's own markers, where a recording has them, say what was sent, and triggers say when.

    Elsewhere a stimulus is found by its code on the trigger channel, or else by its marker or code
    among the markers.
    """

    def __init__(
        self,
        protocol: Protocol,
        recording: Recording,
        reading: ReadOptions,
        delay: float | None = None,
        doubtful: Collection[int] = (),
    ) -> None:
        self._doubtful = doubtful
        self._protocol, self.recording, self._delay = protocol, recording, delay
        self._sfreq: float = recording.info["sfreq"]
        self._by_code = {s.code: name for name, s in protocol.stimuli.items() if s.code}
        self._reading, self._foreign = reading, ForeignEvents(protocol, recording, reading)
        # A protocol that goes by markers was not written for the session's own.
        by_marker = any(
            s.marker and not (s.code and recording.trigger_channel) for s in protocol.stimuli.values()
        )
        legend = None if by_marker else recording.legend
        self._sent_as = (
            {name: self._find(name, code) for name, code in legend.codes.items()} if legend else {}
        )
        self._legend = legend
        self.reconciler = Reconciler(legend, self._sfreq) if legend and recording.trigger_channel else None
        self._removes_artifacts = bool(protocol.analysis and protocol.analysis.artifact)
        self._backlog = Backlog(recording.info["nchan"])
        self._recent: deque[tuple[int, str]] = deque(maxlen=16)
        self._trials = 0
        self.sorter = Sorter(protocol)
        self._block_starts: set[int] = set()  # the keys of first trials
        self._has_block_begun = False
        # A trial's markers follow its end, and without a trigger nothing else announces its artefacts.
        self._latency = _MARKER_LATENCY + (
            legend.longest_trial if legend and legend.longest_trial > 0.05 else 0.0
        )
        self._has_found_any = False

    @property
    def outdated(self) -> bool:
        """Whether the recording must be read again, in the light of what it showed later."""
        return self.recording.outdated or self._foreign.outdated

    def again(self) -> "Labeller":
        other = Labeller(self._protocol, self.recording.again(), self._reading, self._delay, self._doubtful)
        if not self.recording.outdated:
            other._foreign.codes_seen = self._foreign.codes_seen
        return other

    def conditions(self) -> dict[str, str]:
        """The stimulus of each condition that this recording can have."""
        if self._legend:
            return self._protocol.conditions()
        names = self._protocol.delivered() or self._protocol.stimuli
        return {self._condition(None, name): name for name in names}

    def notes(self) -> Iterator[str]:
        yield from self.recording.notes
        if self._protocol.blocks and (
            pooled := [name for own, name in self.conditions().items() if own == name]
        ):
            listed = ", ".join(pooled)
            yield f"The recording does not name its blocks, so these are pooled over them: {listed}."
        if not self._legend and (
            unknown := [name for name, own in self.sorter.selections.items() if self._needs_own_markers(own)]
        ):
            yield (
                f"Only rigctl's own markers tell sequences and answers, so {', '.join(unknown)} cannot be "
                "sorted. Analyse the session's folder, and give this file as --recording."
            )
        yield from self._foreign.notes(found_any=self._has_found_any)
        if self.reconciler and (extra := self.reconciler.extra):
            named = Counter({"a pulse" if code == ANY_CODE else code: count for code, count in extra.items()})
            yield f"Triggers that rigctl did not send were ignored: {show_counts(named)}."

    def require_events(self, markers: bool) -> None:
        if not (markers or self.recording.trigger_channel):
            raise Refusal(
                "There is neither a trigger channel nor a marker stream to take events from. "
                "Name one, with --trigger-channel or --markers."
            )

    def chunks(self, *, final: bool) -> Iterator[EventChunk]:
        """The samples and events recorded since the last call. `final` says that no more will come."""
        yield from map(self.feed, self.recording.read(final=final))
        if final:
            yield self.finish()

    def feed(self, chunk: RawChunk) -> EventChunk:
        self._backlog.add(chunk.samples)
        events = self._from_own(chunk) if self._legend else self._from_foreign(chunk)
        until = self._backlog.received
        if self._removes_artifacts and self.reconciler:
            until = min(until, self.reconciler.undecided_from(until))
        elif self._removes_artifacts and (self._legend or self._foreign.needs_markers):
            until -= round(self._latency * self._sfreq)
        return EventChunk(self._backlog.release(until), events, chunk.bad_spans, chunk.positions)

    def finish(self) -> EventChunk:
        sent = self.reconciler.finish() if self.reconciler else []
        events = self._own_events(sent)
        self.sorter.end_block()
        return EventChunk(self._backlog.release(self._backlog.received), events)

    def _needs_own_markers(self, selection: Selection) -> bool:
        return bool(selection.response or self._protocol.sequences)

    def _find(self, name: str, code: int) -> str | None:
        return name if name in self._protocol.stimuli else self._by_code.get(code)

    def _from_own(self, chunk: RawChunk) -> list[Event]:
        sent = []
        for marker in (marker for marker in chunk.markers if marker.ours):
            if answer := AnswerMarker.parse(marker.text):
                self.sorter.answer(answer)
            self._has_block_begun |= starts_a_block(marker.text)
            if trial := TrialMarker.parse(marker.text):
                key = trial.number - 1 if trial.number else self._trials
                if self._has_block_begun:
                    self._block_starts.add(key)
                    self._has_block_begun = False
                lost = marker.lost or trial.flaw or ("unconfirmed" if key in self._doubtful else None)
                sent.append(Sent(key, trial, marker.sample, lost))
                self._trials += 1
        if self.reconciler:
            sent = self.reconciler.feed(sent, chunk.triggers, chunk.bad_spans, self._backlog.received)
        return self._own_events(sent)

    def _own_events(self, sent: list[Sent]) -> list[Event]:
        return [
            self._event(
                trial.sample,
                name,
                self._delay or 0.0,
                trial.marker.block,
                trial.lost,
                trial.key,
                trial.marker.place,
            )
            for trial in sent
            if (name := self._sent_as.get(trial.marker.stimulus))
        ]

    def _from_foreign(self, chunk: RawChunk) -> list[Event]:
        events = []
        for sample, name, lost in self._foreign.find(chunk):
            delay = self._protocol.stimuli[name].delay if self._delay is None else self._delay
            events.append(self._event(sample, name, delay or 0.0, None, lost, None))
        return events

    def _condition(self, block: str | None, stimulus: str) -> str:
        if block and self._protocol.blocks:
            return condition_name(block, stimulus)
        blocks = {b.name for b in self._protocol.blocks if stimulus in self._protocol.stimuli_in(b)}
        return condition_name(blocks.pop(), stimulus) if len(blocks) == 1 else stimulus

    def _event(
        self,
        sample: float,
        name: str,
        delay: float,
        block: str | None,
        lost: str | None,
        key: int | None,
        step: SequencePlace | None = None,
    ) -> Event:
        place = (round(sample + delay * self._sfreq), self._condition(block, name))
        if place in self._recent:
            lost = lost or "duplicate event"
        self._recent.append(place)
        self._has_found_any = True
        stimulus = self._protocol.stimuli[name]
        pulses = tuple(round(onset * self._sfreq) for onset in stimulus.onsets)
        event = Event(
            sample=place[0],
            condition=place[1],
            artifact=stimulus.leaves_artifact,
            lost=lost,
            key=key,
            pulses=pulses,
        )
        if key in self._block_starts:
            self.sorter.end_block()
        if lost != "duplicate event" and (self._legend or not self._protocol.sequences):
            self.sorter.add(event, step)
        return event
