"""All that decides the result of an analysis."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from rigctl.acquisition.aligned.joining import Joined, SentTrial
from rigctl.acquisition.aligned.labeller import Labeller
from rigctl.acquisition.aligned.recording import Recording
from rigctl.acquisition.aligned.recordings import open_recordings
from rigctl.acquisition.formats.epochs import require_room
from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import Rig, Stream
from rigctl.storage.manifest import Edits
from rigctl.storage.trial_log import TrialRow
from rigctl_analysis.averaging import Filter, Settings


@dataclass(frozen=True, kw_only=True)
class AnalysisRequest:
    protocol: Protocol
    recordings: tuple[Path, ...]
    reading: ReadOptions
    delay: float | None = None
    edits: Edits = field(default_factory=Edits)  # the operator's
    doubtful: frozenset[int] = frozenset()  # rows of events.tsv, from 0
    sent: tuple[TrialRow, ...] = ()  # of a session that other software recorded

    def full_reading(self) -> ReadOptions:
        """With what the protocol says."""
        codes = tuple(stimulus.code for stimulus in self.protocol.stimuli.values() if stimulus.code)
        channels = tuple(filter(None, (*self.reading.channels, self.protocol.channels)))
        texts = tuple(stimulus.marker for stimulus in self.protocol.stimuli.values() if stimulus.marker)
        return replace(self.reading, wants_triggers=bool(codes), codes=codes, texts=texts, channels=channels)

    def open(self) -> Recording:
        reading = self.full_reading()
        if not self.sent:
            return open_recordings(self.recordings, reading)
        return Joined(
            open_recordings(self.recordings, reading),
            [_as_sent(row, number) for number, row in enumerate(self.sent, 1)],
        )

    def settings(self) -> Settings:
        analysis = self.protocol.analysis
        if analysis is None:
            raise Refusal(
                f'{self.protocol.file} has no [analysis]. Add it, with at least epoch = ["-100 ms", '
                '"500 ms"].'
            )
        edits, reject = self.edits, analysis.reject

        def band(key: Literal["highpass", "lowpass"]) -> Filter | None:
            if key in edits.model_fields_set:
                return Filter(*edited) if (edited := getattr(edits, key)) else None
            return Filter(stated.cutoff, stated.order) if (stated := getattr(analysis, key)) else None

        return Settings(
            epoch=analysis.epoch,
            baseline=analysis.baseline,
            artifact=analysis.artifact,
            highpass=band("highpass"),
            lowpass=band("lowpass"),
            notch="mains" if analysis.notch is True else analysis.notch or None,
            reference=analysis.reference,
            derivations=analysis.derivations,
            measured=tuple(analysis.measured_channels()),
            dipole=edits.dipole if "dipole" in edits.model_fields_set else analysis.dipole,
            amplitude=reject.amplitude.by_type(),
            step=reject.step.by_type(),
            flat=reject.flat.by_type(),
            bad_channels=(*analysis.bad_channels, *edits.bad_channels),
            good_channels=edits.good_channels,
        )

    def open_labelled(self) -> Labeller:
        """The one way from a recording to its labelled events: read `chunks()`, and see `recording`."""
        recording = self.open()
        if analysis := self.protocol.analysis:
            own = [stimulus.delay or 0.0 for stimulus in self.protocol.stimuli.values()]
            delays = own if self.delay is None else [self.delay]
            require_room(recording.info, self.recordings[0].name, analysis.epoch, delays)
        return Labeller(self.protocol, recording, self.full_reading(), self.delay, self.doubtful)


def _as_sent(row: TrialRow, number: int) -> SentTrial:
    time = row.planned if row.sent is None else row.sent
    return SentTrial(
        time, row.value, row.marker(number), row.answer_marker(number), row.trial == 1 and row.is_first
    )


def reading_of(rig: Rig, stream: Stream | None) -> ReadOptions:
    """What a rig says about one of its streams."""
    reading = ReadOptions(
        trigger_channel=rig.trigger.channel,
        trigger_mask=rig.code_mask(),
        channels=(rig.channels,) if rig.channels else (),
        mains=rig.mains,
    )
    if stream is None:
        return reading
    return replace(
        reading, stream=stream.name, source_id=stream.source_id, unit=stream.unit, stream_delay=stream.delay
    )
