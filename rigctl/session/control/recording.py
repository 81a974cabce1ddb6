"""The recording side of a session: the recorder, the disk and the live analysis."""

from dataclasses import replace

import mne

from rigctl.acquisition.live.lsl import STREAM_PATIENCE
from rigctl.acquisition.live.recorder import Recorder
from rigctl.acquisition.sensor_positions import age_note
from rigctl.errors import Failure, Refusal
from rigctl.pipeline.averaging import Pipeline
from rigctl.pipeline.head import HeadMovement
from rigctl.pipeline.offline import complete_analysis
from rigctl.pipeline.request import AnalysisRequest
from rigctl.pipeline.results import Condition, Overview, Results
from rigctl.protocol.reading.units import show_time
from rigctl.storage.alarms import ANALYSIS
from rigctl.storage.folder import SessionFolder
from rigctl_analysis.errors import AnalysisError

from .analysis_process import Behind, Broke, LiveAnalysis, Ready
from .lab import Lab
from .operator_link import OperatorLink
from .preflight import RESERVE
from .supervisor import Supervisor

STARTING_THE_ANALYSIS = (
    "Starting the live analysis. The first time after installing, it also compiles its code."
)
_LAGGING = 5.0
_LOW_SPACE = 600.0  # seconds of recording


class RecordingSupervisor:
    """`rate` is that of the signals, in bytes a second.

    With none, or no `[analysis]`, nothing is analysed.
    """

    def __init__(
        self,
        lab: Lab,
        link: OperatorLink,
        folder: SessionFolder,
        recorder: Recorder,
        job: AnalysisRequest,
        rate: float,
    ) -> None:
        self._lab, self._link, self._folder, self._rate = lab, link, folder, rate
        self.recorder, self._reading = recorder, job.reading
        self.job = job if rate and job.protocol.analysis else None
        self._analysis: LiveAnalysis | None = None
        self._next_disk_check = 0.0
        self._is_live = False  # it has caught up with what was recorded while it started
        self.analysis_ready = self.job is None
        self.health = recorder.health()

    def start(self) -> None:
        path = self._folder.next_recording()
        self.recorder.start(path)
        self.health = self.recorder.health()
        if self.job:
            self.job = replace(
                self.job, recordings=tuple(self._folder.recordings()), edits=self._folder.manifest.edits
            )
            self._analysis = self._lab.analysis(self.job)
        if self._rate:
            self._link.show(recording=path, reading=self._reading)

    def turn(self) -> None:
        self.health = self.recorder.health()
        if self.health.error:
            raise Failure(self.health.error)
        stalled = self.health.started and ", ".join(self.health.stalled)
        self._link.set_alarm(
            "stalled-stream",
            f"The stream {stalled} has stalled. Check the amplifier and its LSL app." if stalled else None,
        )
        if self._rate and self._lab.clock.now() >= self._next_disk_check:
            self._next_disk_check = self._lab.clock.now() + 1
            self._check_disk()
        if self._analysis:
            self._take_edits(self._analysis)
            self._take_news(self._analysis)

    def results(self) -> Results | None:
        """Once the recorder is closed."""
        if not (self.job and self.job.recordings):
            return None
        live = self._analysis.finish() if self._analysis else None
        return live or complete_analysis(Pipeline(self.job))

    def close(self) -> None:
        if self._analysis:
            self._analysis.close()
            self._analysis = None

    def _check_disk(self) -> None:
        spare = self._lab.free_space(self._folder.path) - RESERVE
        if spare < 0:
            raise Failure("the disk is full")
        left = spare / self._rate
        text = (
            f"The disk is nearly full: it holds {show_time(round(left))} more of this recording. "
            "Free some space."
        )
        self._link.set_alarm("disk-full", text if left < _LOW_SPACE else None)

    def _take_edits(self, analysis: LiveAnalysis) -> None:
        while self._link.edits and self.job and (info := self._link.status.info):
            changes = self._link.edits.pop(0).changes
            edited = replace(self.job, edits=self.job.edits.updated(**changes))
            if problem := _problem_with(edited, info):
                self._link.tell_and_log(f"That change was not made: {problem}")
                continue
            self.job = edited
            self._folder.update_soon(edits=edited.edits)
            self._link.log(f"edit: {changes}")
            analysis.edit(edited.edits)

    def _take_news(self, analysis: LiveAnalysis) -> None:
        for news in analysis.news():
            match news:
                case Ready(info, averaged):
                    self.analysis_ready = True
                    self._link.show(info=info, averaged=averaged)
                case Condition():
                    self._link.show(conditions={**self._link.status.conditions, news.name: news})
                case Overview():
                    self._link.show(overview=news, head=news.head)
                    self._link.set_alarms(ANALYSIS, news.alarms)
                case HeadMovement():
                    self._link.show(head=news)
                case Behind(seconds):
                    text = "The live analysis fell seconds behind the recording, which lost nothing by it."
                    self._link.set_alarm("lagging", text if seconds > _LAGGING and self._is_live else None)
                    self._is_live |= self.analysis_ready and seconds <= _LAGGING
                case Broke(why):
                    self.analysis_ready = True
                    self._link.set_alarm(
                        "no-live-analysis",
                        f"The live analysis stopped ({why}). Recording went on, and is analysed at the end.",
                    )


def start_recording(supervisor: Supervisor, recording: RecordingSupervisor) -> None:
    recording.start()
    supervisor.watchers.append(recording.turn)
    await_samples(supervisor, recording.recorder)


def await_samples(supervisor: Supervisor, recorder: Recorder) -> None:
    clock = supervisor.lab.clock
    deadline = clock.now() + STREAM_PATIENCE
    supervisor.wait(
        lambda: recorder.health().started or clock.now() > deadline, "Waiting for the stream's samples."
    )
    if not (health := recorder.health()).started:
        raise Refusal(f"the stream {', '.join(health.stalled)} sends no samples. Start the acquisition")


def warn_of_old_sensors(link: OperatorLink, sensors: str | None) -> None:
    if sensors and (note := age_note(sensors)):
        link.warn(note)


def _problem_with(job: AnalysisRequest, info: mne.Info) -> str | None:
    try:
        job.settings().check(info)
    except AnalysisError as error:
        return str(error)
    return None
