"""What a session runs on. The simulator offers the same, so a rehearsal takes the path of a real session."""

import functools
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from rigctl import system
from rigctl.acquisition.header import Header
from rigctl.acquisition.live.lsl import Inlet, find_inlets
from rigctl.acquisition.live.recorder import LslRecorder, Recorder
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.block import Block
from rigctl.protocol.cues import Dose
from rigctl.protocol.limits import Given
from rigctl.protocol.rig import Masking, Rig, Screen
from rigctl.protocol.task import Response
from rigctl.stimulation.messages import Ended
from rigctl.stimulation.process import Stimulation, StimulationProcess
from rigctl_drivers.clock import Clock, SystemClock
from rigctl_drivers.driver import Driver

from .analysis_process import AnalysisProcess, LiveAnalysis
from .participant_display import ParticipantDisplay

DisplayFactory = Callable[[Screen | None, Masking | None, set[str], system.SharedFlag], ParticipantDisplay]


class Task(NamedTuple):
    """A trial that the participant is to answer."""

    response: Response
    began: float
    onset: float  # from which the window counts
    is_target: bool


class Lab:
    simulated = False
    is_virtual = False  # its clock stands still while the computer works, so files need no threads
    tick = 0.01  # the longest that the session looks away from its operator and its stimulation

    def __init__(self, rig: Rig, *, real_time: bool = True, displays: DisplayFactory | None = None) -> None:
        self._displays = displays
        self.rig = rig
        self.clock: Clock = SystemClock()
        self._real_time = real_time
        self._inlets: list[Inlet] = []

    @functools.cached_property
    def _stop_key(self) -> system.SharedFlag:
        """From the participant's screen straight to the stimulation process."""
        return system.SharedFlag()

    def epoch(self) -> float:
        """The Unix time at which the clock read zero."""
        return time.time() - self.clock.now()

    def find_streams(self, *, companions: bool = False, needs_markers: bool = False) -> list[Header]:
        self._inlets = find_inlets(
            list(self.rig.streams.values()), companions=companions, needs_markers=needs_markers
        )
        return [inlet.header for inlet in self._inlets]

    def recorder(self, markers: Header | None) -> Recorder:
        return LslRecorder(self._inlets, markers)

    def stimulation(
        self, account: Path, given: Given, on_orphaned: Callable[[Ended], None] | None
    ) -> Stimulation:
        return StimulationProcess(
            self.rig,
            account,
            given=given,
            stop_key=self._stop_key,
            on_orphaned=on_orphaned,
            real_time=self._real_time,
        )

    def driver(self, name: str) -> Driver:
        """For a test of that device alone, while no stimulation process holds it."""
        return self.rig.devices[name].build(clock=self.clock)

    def analysis(self, job: AnalysisRequest) -> LiveAnalysis:
        return AnalysisProcess(job)

    def participant_display(self, needs: set[str]) -> ParticipantDisplay | None:
        if self._displays is None:
            return None
        return self._displays(self.rig.screen, self.rig.masking, needs, self._stop_key)

    def free_space(self, path: Path) -> float:
        return shutil.disk_usage(
            next(folder for folder in (path, *path.absolute().parents) if folder.exists())
        ).free

    def dial_was_set(self, dose: Dose) -> None:
        """In a real lab the operator's hand has done it."""

    def participant_was_told(self, block: Block) -> None:
        """In a real lab they have heard the block's task."""

    def participant_was_asked(self, task: Task) -> None:
        """In a real lab they know when to answer."""

    def press_was_asked_for(self, key: int) -> None:
        """In a real lab somebody goes to the pad."""

    def stop_loop_was_asked_for(self, device: str, *, is_open: bool) -> None:
        """In a real lab somebody goes to the switch."""

    def participant_reports(self) -> set[str] | None:
        """The thresholds that the last pulse passed. None where the operator has to ask a person."""
        return None

    def truth(self) -> dict[str, Any] | None:
        """What is really in the head, which only a simulation knows."""
        return None
