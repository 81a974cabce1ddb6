"""Turns triggers and markers into the events of a protocol's conditions."""

import re
from collections import Counter, deque
from collections.abc import Collection

from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol, condition_name
from rigctl_analysis.averaging import Event, EventChunk

from ..markers import TrialMarker
from .reconciler import Reconciler, Sent
from .recording import Backlog, Marker, RawChunk, Recording

# A whole number, also as a float or as BrainVision writes a stimulus code.
_CODE = re.compile(r"\s*(?:(?:Stimulus/)?S\s*)?(\d{1,9})(?:\.0*)?\s*")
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
        source: Recording,
        delay: float | None = None,
        doubtful: Collection[int] = (),
    ) -> None:
        self._doubtful = doubtful
        self._protocol, self._source, self._delay = protocol, source, delay
        self._sfreq: float = source.info["sfreq"]
        self._by_code = {s.code: name for name, s in protocol.stimuli.items() if s.code}
        self._by_marker = {
            s.marker: name
            for name, s in protocol.stimuli.items()
            if s.marker and not (s.code and source.trigger_channel)
        }
        # Names that are not the protocol's mean that it was written for the triggers alone.
        legend = source.legend if source.legend and not self._by_marker else None
        self._sent_as = (
            {name: self._find(name, code) for name, code in legend.codes.items()} if legend else {}
        )
        self._legend = legend
        self.reconciler = Reconciler(legend, self._sfreq) if legend and source.trigger_channel else None
        self._removes_artifacts = bool(protocol.analysis and protocol.analysis.artifact)
        self._backlog = Backlog(source.info["nchan"])
        self._recent: deque[tuple[int, str]] = deque(maxlen=16)
        self._trials = 0
        self.unknown_codes: Counter[int] = Counter()
        self.unknown_markers: Counter[str] = Counter()

    def conditions(self) -> dict[str, str]:
        """The stimulus of each condition that this recording can have."""
        if self._legend:
            return self._protocol.conditions()
        names = self._protocol.delivered() or self._protocol.stimuli
        return {self._condition(None, name): name for name in names}

    def pooled(self) -> list[str]:
        """The stimuli whose blocks this recording does not tell apart."""
        return [
            name
            for condition, name in self.conditions().items()
            if self._protocol.blocks and condition == name
        ]

    def require_events(self, markers: bool) -> None:
        if not (markers or self._source.trigger_channel):
            raise Refusal(
                "There is neither a trigger channel nor a marker stream to take events from. "
                "Name one, with --trigger-channel or --markers."
            )

    def feed(self, stretch: RawChunk) -> EventChunk:
        self._backlog.add(stretch.samples)
        events = self._from_own(stretch) if self._legend else self._from_foreign(stretch)
        until = self._backlog.received
        if self._removes_artifacts and self.reconciler:
            until = min(until, self.reconciler.undecided_from(until))
        elif self._removes_artifacts and (self._by_marker or not self._source.trigger_channel):
            until -= round(_MARKER_LATENCY * self._sfreq)
        return EventChunk(self._backlog.release(until), events, stretch.holes)

    def finish(self) -> EventChunk:
        sent = self.reconciler.finish() if self.reconciler else []
        return EventChunk(self._backlog.release(self._backlog.received), self._own_events(sent))

    def _find(self, name: str, code: int) -> str | None:
        return name if name in self._protocol.stimuli else self._by_code.get(code)

    def _from_own(self, stretch: RawChunk) -> list[Event]:
        sent = []
        for mark in stretch.marks:
            if mark.ours and (marker := TrialMarker.parse(mark.text)):
                key = marker.number - 1 if marker.number else self._trials
                lost = mark.lost or marker.flaw or ("unconfirmed" if key in self._doubtful else None)
                sent.append(Sent(key, marker, mark.sample, lost))
                self._trials += 1
        if self.reconciler:
            sent = self.reconciler.feed(sent, stretch.triggers, stretch.holes, self._backlog.received)
        return self._own_events(sent)

    def _own_events(self, sent: list[Sent]) -> list[Event]:
        return [
            self._event(trial.sample, name, self._delay or 0.0, trial.marker.block, trial.lost, trial.key)
            for trial in sent
            if (name := self._sent_as.get(trial.marker.stimulus))
        ]

    def _from_foreign(self, stretch: RawChunk) -> list[Event]:
        found: list[tuple[float, str, str | None]] = []
        for sample, code in stretch.triggers:
            if code in self._by_code:
                found.append((sample, self._by_code[code], None))
            else:
                self.unknown_codes[code] += 1
        for mark in stretch.marks:
            if name := self._stimulus_of(mark):
                found.append((mark.sample, name, mark.lost))
            elif len(self.unknown_markers) < 1000 or mark.text in self.unknown_markers:
                self.unknown_markers[mark.text] += 1
        delays = {
            name: (s.delay or 0.0) if self._delay is None else self._delay
            for name, s in self._protocol.stimuli.items()
        }
        return [self._event(sample, name, delays[name], None, lost, None) for sample, name, lost in found]

    def _stimulus_of(self, mark: Marker) -> str | None:
        if mark.text in self._by_marker:
            return self._by_marker[mark.text]
        code = None if self._source.trigger_channel else _CODE.fullmatch(mark.text)
        return self._by_code.get(int(code[1])) if code else None

    def _condition(self, block: str | None, stimulus: str) -> str:
        blocks = {b.name for b in self._protocol.blocks if stimulus in b.mix}
        if block and self._protocol.blocks:
            return condition_name(block, stimulus)
        return condition_name(blocks.pop(), stimulus) if len(blocks) == 1 else stimulus

    def _event(
        self, sample: float, name: str, delay: float, block: str | None, lost: str | None, key: int | None
    ) -> Event:
        place = (round(sample + delay * self._sfreq), self._condition(block, name))
        if place in self._recent:
            lost = lost or "duplicate event"
        self._recent.append(place)
        artifact = self._protocol.stimuli[name].leaves_artifact
        return Event(sample=place[0], condition=place[1], artifact=artifact, lost=lost, key=key)
