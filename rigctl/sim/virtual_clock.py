"""The simulator on a virtual clock, in one process: the same session, without the waiting."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rigctl.acquisition.header import Header
from rigctl.acquisition.live.recorder import STALL, Health
from rigctl.acquisition.xdf import XdfWriter
from rigctl.pipeline.offline import complete_analysis
from rigctl.pipeline.online import OnlineAnalysis
from rigctl.pipeline.request import AnalysisRequest
from rigctl.pipeline.results import Results
from rigctl.protocol.block import Block
from rigctl.protocol.cues import Dose
from rigctl.protocol.limits import Given
from rigctl.protocol.rig import Rig
from rigctl.session.control.analysis_process import News, Ready
from rigctl.session.control.lab import Task
from rigctl.stimulation.account import Account
from rigctl.stimulation.executor import Executor
from rigctl.stimulation.messages import Command, Ended, Report, Stop
from rigctl.stimulation.outputs import Outputs
from rigctl.storage.manifest import Edits
from rigctl_drivers.clock import Clock, VirtualClock
from rigctl_drivers.driver import Driver
from rigctl_drivers.emulator import EmulatedPort
from rigctl_drivers.port import Port

from .lab import SimulatedLab
from .world import Scene, World


class VirtualLab(SimulatedLab):
    """`look_every` is the time between two looks of the live analysis. None analyses only at the end."""

    tick = 0.25
    is_virtual = True

    def __init__(self, scene: Scene, *, look_every: float | None = None) -> None:
        self.world = World(scene)
        super().__init__(
            scene, {name: f"virtual-{name}" for name in scene.rig.devices}, self.world.amplifier.headers
        )
        self.clock = VirtualClock()
        self._look_every = look_every

    def find_streams(self, *, companions: bool = False, needs_markers: bool = False) -> list[Header]:
        return list(self.world.amplifier.headers.values())

    def recorder(self, markers: Header | None) -> "_Recorder":
        return _Recorder(self.world, self.clock, markers)

    def stimulation(
        self, account: Path, given: Given, on_orphaned: Callable[[Ended], None] | None
    ) -> "VirtualStimulation":
        ports = {name: EmulatedPort(emulator, self.clock) for name, emulator in self.world.emulators.items()}
        return VirtualStimulation(self.rig, self.clock, ports, account, given, self._let_the_world_perceive)

    def driver(self, name: str) -> Driver:
        return self.rig.devices[name].build(EmulatedPort(self.world.emulators[name], self.clock), self.clock)

    def _let_the_world_perceive(self) -> None:
        changes = {}
        for name, emulator in self.world.emulators.items():
            emulator.advance(self.clock.now())
            changes[name], emulator.changes = emulator.changes, []
        if any(changes.values()):
            self.world.perceive(changes, self.world.emulators)
        self.world.press_buttons(self.clock.now(), self.world.emulators)

    def analysis(self, job: AnalysisRequest) -> "_Analysis":
        return _Analysis(job, self.clock, self._look_every)

    def dial_was_set(self, dose: Dose) -> None:
        self.world.wiring.set_dial(dose)

    def participant_was_told(self, block: Block) -> None:
        self.world.instruct(block)

    def participant_was_asked(self, task: Task) -> None:
        self.world.hands.ask(task)

    def press_was_asked_for(self, key: int) -> None:
        assert self.rig.buttons
        self.world.emulators[self.rig.buttons.device].press(key, self.clock.now())

    def stop_loop_was_asked_for(self, device: str, *, is_open: bool) -> None:
        failures = self.world.emulators[device].failures
        (failures.add if is_open else failures.discard)("stop-loop")

    def participant_reports(self) -> set[str]:
        felt, self.world.last_felt = self.world.last_felt, None
        return self.world.participant.reports(felt) if felt else set()

    def truth(self) -> dict[str, Any]:
        return self.world.participant.truth()


class VirtualStimulation:
    """The stimulation process, in this one. `after` is called whenever the devices may have acted."""

    def __init__(
        self,
        rig: Rig,
        clock: Clock,
        ports: Mapping[str, Port],
        account: Path,
        given: Given,
        after: Callable[[], None] = lambda: None,
        uptime: Callable[[], float] | None = None,
    ) -> None:
        self._clock, self._after = clock, after
        self._account = Account(account)
        self._reports: list[Report] = []
        outputs = Outputs(rig, clock, ports)
        self._executor = Executor(
            rig,
            outputs,
            clock,
            report=self._reports.append,
            enter=self._account.append,
            given=given,
            uptime=uptime,
        )
        self._over = False
        self._attempt(lambda: self._reports.append(outputs.connect()))

    def send(self, command: Command) -> None:
        if isinstance(command, Stop):
            self._end(None)
        else:
            self._attempt(lambda: self._executor.obey(command))

    def receive(self, timeout: float) -> list[Report]:
        until = self._clock.now() + timeout
        while not self._over and (left := until - self._clock.now()) > 1e-9:
            self._clock.sleep(self._executor.patience(min(left, 0.05)))
            self._attempt(self._executor.step)
        reports = self._reports.copy()
        self._reports.clear()
        return reports

    def _attempt(self, action: Callable[[], None]) -> None:
        if self._over:
            return
        try:
            action()
        except Exception as error:
            self._end(error)
        self._after()

    def _end(self, fault: Exception | None) -> None:
        if not self._over:
            self._over = True
            self._reports.append(self._executor.end(fault))
            self._account.close()


class _Recorder:
    def __init__(self, world: World, clock: Clock, markers: Header | None) -> None:
        self._world, self._clock, self._markers = world, clock, markers
        self._writer: XdfWriter | None = None
        self.origin = self._heard = 0.0

    def start(self, path: Path) -> None:
        self.origin = self._heard = self._world.start = self._clock.now()
        if headers := self._world.amplifier.headers:
            self._writer = writer = XdfWriter(path)
            self._ids = {key: writer.open_stream(header) for key, header in headers.items()}
            self._marker_id = writer.open_stream(self._markers) if self._markers else 0
            for stream in filter(None, (*self._ids.values(), self._marker_id)):
                writer.offset(stream, self.origin, 0.0)

    def mark(self, text: str, time: float) -> None:
        if self._writer:
            self._writer.samples(self._marker_id, np.array([time]), [[text]])

    def health(self) -> Health:
        if not self._writer:
            return Health()
        for key, stamps, samples in self._world.samples_due(self._clock.now()):
            self._writer.samples(self._ids[key], stamps, samples)
            self._heard = self._clock.now()
        is_stalled = self._clock.now() - self._heard > STALL
        return Health(
            stalled=tuple(header.name for header in self._world.amplifier.headers.values() if is_stalled)
        )

    def close(self) -> None:
        if self._writer:
            self.health()
            self._writer.close()
            self._writer = None


class _Analysis:
    def __init__(self, job: AnalysisRequest, clock: Clock, look_every: float | None) -> None:
        self._online, self._clock, self._look_every = OnlineAnalysis(job), clock, look_every
        self._next_look: float | None = None

    def news(self) -> list[News]:
        if self._next_look is None:
            self._next_look = self._clock.now() + (self._look_every or np.inf)
            current = self._online.pipeline.current
            return [Ready(current.recording.info, current.averager.info)]
        if self._clock.now() < self._next_look:
            return []
        self._next_look += self._look_every or np.inf
        news: list[News] = list(self._online.news())
        while self._online.pipeline.rebuilding:  # which takes no virtual time, however slow the computer is
            news += self._online.news()
        return news

    def edit(self, edits: Edits) -> None:
        self._online.pipeline.edit(edits)

    def finish(self) -> Results:
        return complete_analysis(self._online.pipeline)

    def close(self) -> None:
        """It has no process."""
