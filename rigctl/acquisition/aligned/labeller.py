"""Turns triggers and markers into labelled events, and checks the one against the other.

Each stimulus is paired with its recorded trigger by time, so that a lost one shifts no label.
"""

import math
import re
from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol, condition_name
from rigctl_analysis.averaging import BadSpan, Event, EventChunk

from ..markers import Legend, TrialMarker
from .recording import Backlog, Marker, RawChunk, Recording
from .triggers import RecordedTrigger

NO_TRIGGER, WRONG_CODE = "no trigger", "wrong code"
_WIDEST = 0.3  # seconds between a marker and its trigger
_MARKER_PATIENCE = 3.0  # a marker is written when its trial's last pulse has ended


class Sent(NamedTuple):
    key: int  # its row in events.tsv, from 0
    marker: TrialMarker
    sample: float
    lost: str | None


class Reconciler:
    def __init__(self, legend: Legend, sfreq: float) -> None:
        self._codes, self._sfreq = legend.codes, sfreq
        # Under half an interval, so that no trigger can belong to two stimuli.
        self._reach = min(_WIDEST, 0.45 * legend.shortest_interval) * sfreq
        self._sent: deque[Sent] = deque()
        self._triggers: list[RecordedTrigger] = []
        self._bad_spans: deque[BadSpan] = deque(maxlen=16)
        self.lags: dict[int, float] = {}  # trigger minus marker, in seconds
        self.wrong_codes: Counter[tuple[int, int]] = Counter()  # sent, recorded
        self.extra: Counter[int] = Counter()

    def feed(
        self, sent: Sequence[Sent], triggers: Sequence[RecordedTrigger], holes: Sequence[BadSpan], now: float
    ) -> list[Sent]:
        """The trials that can be decided at sample `now`: at their triggers, or with why they are lost."""
        self._sent += sent
        self._triggers += triggers
        self._bad_spans += holes
        decided = []
        while self._sent and (trial := self._decide(self._sent[0], now)):
            self._sent.popleft()
            decided.append(trial)
        oldest = min(
            now - _MARKER_PATIENCE * self._sfreq, self._sent[0].sample - self._reach if self._sent else now
        )
        self.extra.update(trigger.code for trigger in self._triggers if trigger.sample < oldest)
        self._triggers = [trigger for trigger in self._triggers if trigger.sample >= oldest]
        return decided

    def finish(self) -> list[Sent]:
        return self.feed((), (), (), math.inf)

    def undecided_from(self, now: int) -> int:
        return min((trigger.sample for trigger in self._triggers), default=now)

    def _decide(self, trial: Sent, now: float) -> Sent | None:
        code = self._codes.get(trial.marker.stimulus, 0)
        near = [trigger for trigger in self._triggers if abs(trigger.sample - trial.sample) <= self._reach]
        best = min(near, key=lambda t: (t.code != code, abs(t.sample - trial.sample)), default=None)
        if (best is None or best.code != code) and now <= trial.sample + self._reach:
            return None
        if best is None:
            in_gap = any(abs(span.start - trial.sample) <= self._reach for span in self._bad_spans)
            return trial._replace(lost=trial.lost or ("gap" if in_gap else NO_TRIGGER))
        self._triggers.remove(best)
        self.lags[trial.key] = (best.sample - trial.sample) / self._sfreq
        if best.code != code:
            self.wrong_codes[code, best.code] += 1
        return trial._replace(
            sample=best.sample, lost=trial.lost or (WRONG_CODE if best.code != code else None)
        )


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
        recording: Recording,
        delay: float | None = None,
        doubtful: Collection[int] = (),
    ) -> None:
        self._doubtful = doubtful
        self._protocol, self.recording, self._delay = protocol, recording, delay
        self._sfreq: float = recording.info["sfreq"]
        self._by_code = {s.code: name for name, s in protocol.stimuli.items() if s.code}
        self._by_marker = {
            s.marker: name
            for name, s in protocol.stimuli.items()
            if s.marker and not (s.code and recording.trigger_channel)
        }
        # Names that are not the protocol's mean that it was written for the triggers alone.
        legend = recording.legend if recording.legend and not self._by_marker else None
        self._sent_as = (
            {name: self._find(name, code) for name, code in legend.codes.items()} if legend else {}
        )
        self._legend = legend
        self.reconciler = Reconciler(legend, self._sfreq) if legend and recording.trigger_channel else None
        self._removes_artifacts = bool(protocol.analysis and protocol.analysis.artifact)
        self._backlog = Backlog(recording.info["nchan"])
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
        elif self._removes_artifacts and (self._by_marker or not self.recording.trigger_channel):
            until -= round(_MARKER_LATENCY * self._sfreq)
        return EventChunk(self._backlog.release(until), events, chunk.holes)

    def finish(self) -> EventChunk:
        sent = self.reconciler.finish() if self.reconciler else []
        return EventChunk(self._backlog.release(self._backlog.received), self._own_events(sent))

    def _find(self, name: str, code: int) -> str | None:
        return name if name in self._protocol.stimuli else self._by_code.get(code)

    def _from_own(self, chunk: RawChunk) -> list[Event]:
        sent = []
        for marker in chunk.marks:
            if marker.ours and (trial := TrialMarker.parse(marker.text)):
                key = trial.number - 1 if trial.number else self._trials
                lost = marker.lost or trial.flaw or ("unconfirmed" if key in self._doubtful else None)
                sent.append(Sent(key, trial, marker.sample, lost))
                self._trials += 1
        if self.reconciler:
            sent = self.reconciler.feed(sent, chunk.triggers, chunk.holes, self._backlog.received)
        return self._own_events(sent)

    def _own_events(self, sent: list[Sent]) -> list[Event]:
        return [
            self._event(trial.sample, name, self._delay or 0.0, trial.marker.block, trial.lost, trial.key)
            for trial in sent
            if (name := self._sent_as.get(trial.marker.stimulus))
        ]

    def _from_foreign(self, chunk: RawChunk) -> list[Event]:
        found: list[tuple[float, str, str | None]] = []
        for sample, code in chunk.triggers:
            if code in self._by_code:
                found.append((sample, self._by_code[code], None))
            else:
                self.unknown_codes[code] += 1
        for marker in chunk.marks:
            if name := self._stimulus_of(marker):
                found.append((marker.sample, name, marker.lost))
            elif len(self.unknown_markers) < 1000 or marker.text in self.unknown_markers:
                self.unknown_markers[marker.text] += 1
        delays = {
            name: (s.delay or 0.0) if self._delay is None else self._delay
            for name, s in self._protocol.stimuli.items()
        }
        return [self._event(sample, name, delays[name], None, lost, None) for sample, name, lost in found]

    def _stimulus_of(self, marker: Marker) -> str | None:
        if marker.text in self._by_marker:
            return self._by_marker[marker.text]
        code = None if self.recording.trigger_channel else _CODE.fullmatch(marker.text)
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
