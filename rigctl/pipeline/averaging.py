"""Feeds a recording to the core, and feeds it again when a later insight changes an earlier decision."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import mne

from rigctl.acquisition.aligned.labeller import Labeller
from rigctl.storage.manifest import Edits
from rigctl_analysis.averaging import Averager, EpochWindows, EventChunk, HeadTracker, Settings
from rigctl_analysis.inverse import QuickFitter
from rigctl_analysis.movement import HeadPath

from .components import scatter_rows
from .request import AnalysisRequest

_REBUILD_SLICE = 0.02


class AveragingRun:
    """One reading of the recording, from its start."""

    cleaning: Sequence[str] = ()  # what was done to the samples before, stage by stage

    def __init__(
        self, job: AnalysisRequest, after: "AveragingRun | None" = None, *, live: bool = False
    ) -> None:
        """It takes over what `after` has learnt: of the channels too, if that read the recording rightly."""
        self.job = job
        settings = job.settings()
        self.labeller: Labeller = after.labeller.again() if after else job.open_labelled()
        after = after if after and after.job is job and not after.labeller.outdated else None
        self.recording = self.labeller.recording
        settings.check(self.recording.info)
        self.head = HeadTracker(self.recording.info, settings)
        self.averager: Averager = (
            after.averager.successor(self.head.path, self.labeller.sorter.conditions_of)
            if after
            else self._new_averager(self.recording.info, settings, self.head.path, live=live)
        )
        self.check = QuickFitter(self.averager)
        # Waiting until the trials have doubled keeps all passes together within twice the cost of one.
        self._may_end_at = 2 * len(after.averager.outcomes) if after else 0

    def steps(self, *, final: bool) -> Iterator[None]:
        for chunk in self.labeller.chunks(final=final):
            self.averager.feed(self.head.feed(chunk))
            yield
        if final:
            self.averager.feed(self.head.finish())
            self.averager.finish()

    def chunks_again(self) -> Iterator[EventChunk]:
        """Without the head coils' signals."""
        head = HeadTracker(self.recording.info, self.averager.settings, follows=False)
        yield from map(head.feed, self.labeller.again().chunks(final=True))
        yield head.finish()

    def _new_averager(
        self, info: mne.Info, settings: Settings, path: HeadPath | None, *, live: bool = False
    ) -> Averager:
        measures = scatter_rows(self.job.protocol, EpochWindows(settings, info["sfreq"]))
        return Averager(
            info, settings, live=live, path=path, measures=measures, sort=self.labeller.sorter.conditions_of
        )

    @property
    def outdated(self) -> bool:
        return len(self.averager.outcomes) >= self._may_end_at and self.averager.stale


class Pipeline:
    def __init__(self, job: AnalysisRequest, *, live: bool = False) -> None:
        self.current, self._live = AveragingRun(job, live=live), live
        self._next: AveragingRun | None = None

    @property
    def rebuilding(self) -> bool:
        return self._next is not None

    def edit(self, edits: Edits) -> None:
        self._next = AveragingRun(replace(self.current.job, edits=edits), self.current, live=self._live)

    def follow(self) -> None:
        """Takes what has been recorded since the last call.

        A rebuild gets a slice of time, and takes over when level.
        """
        for _ in self.current.steps(final=False):
            pass
        if self._next is None and (self.current.averager.stale or self.current.labeller.outdated):
            self._next = AveragingRun(self.current.job, self.current, live=self._live)
        if self._next:
            until = time.perf_counter() + _REBUILD_SLICE
            if not any(time.perf_counter() > until for _ in self._next.steps(final=False)):
                self.current, self._next = self._next, None

    def finish(self, progress: Callable[[float], None] = lambda _: None) -> AveragingRun:
        """The whole recording, analysed with the final settings."""
        self.current, self._next = self._next or self.current, None
        if self.current.averager.provisional:
            self.current = AveragingRun(self.current.job)
        while True:
            for _ in self.current.steps(final=True):
                progress(self.current.recording.progress)
                if self.current.outdated:
                    break
            if not (self.current.averager.stale or self.current.labeller.outdated):
                return self.current
            self.current = AveragingRun(self.current.job, self.current)
