"""The offline cleaning steps, between labelling and the core. They hold the whole recording in memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import mne
import numpy as np

from rigctl_analysis.averaging import Artifacts, Averager, BadSpan, Event, EventChunk
from rigctl_analysis.inverse import QuickFitter

from .averaging import AveragingRun
from .methods import clean


class CleanedRun(AveragingRun):
    """Takes the events and the bad channels of a finished pass, and averages its cleaned samples."""

    def __init__(self, plain: AveragingRun, progress: Callable[[str, float], None]) -> None:
        self.job, self.source, self.labeller = plain.job, plain.source, plain.labeller
        assert self.job.protocol.analysis
        samples = np.empty((plain.averager.samples_seen, len(plain.averager.types)))
        events: list[Event] = []
        holes: list[BadSpan] = []
        filled = 0
        for piece in plain.pieces_again():
            samples[filled : (filled := filled + len(piece.samples))] = piece.samples
            events += piece.events
            holes += piece.holes
        # Before any filter, through which an artefact would ring.
        artifacts = Artifacts(plain.averager.layout.artifact)
        for event in (event for event in events if event.artifact):
            artifacts.add(event.sample)
        artifacts.interpolate(samples, 0)
        raw = mne.io.RawArray(samples.T, plain.source.info, verbose="error")
        raw.info["bads"], sfreq = plain.averager.bad_channels(), raw.info["sfreq"]
        for hole in holes:
            name = "BAD boundary" if hole.stop > hole.start else "EDGE boundary"
            raw.annotations.append(hole.start / sfreq, (hole.stop - hole.start) / sfreq, name)
        raw, notes = clean(raw, self.job.protocol.analysis, progress)
        self.source.notes += notes
        self._piece = EventChunk(raw.get_data().T, events, holes)
        self.averager = Averager(raw.info, replace(plain.averager.settings, bad_channels=()))
        self._feed()
        if self.averager.stale:
            self.averager = self.averager.successor()
            self._feed()
        self.check = QuickFitter(self.averager)

    def pieces_again(self) -> Iterator[EventChunk]:
        yield self._piece

    def _feed(self) -> None:
        self.averager.feed(self._piece)
        self.averager.finish()
