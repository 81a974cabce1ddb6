"""The simulator in real time, in its own process: emulators on ports, and LSL on loopback."""

import contextlib
import gc
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from rigctl import system
from rigctl.acquisition.live import lsl
from rigctl.errors import Failure, Refusal
from rigctl.protocol.block import Block
from rigctl.protocol.cues import Dose
from rigctl.session.control.lab import Task
from rigctl.stimulation.messages import WATCHDOG
from rigctl_drivers.server import EmulatorServer

from .lab import SimulatedLab
from .world import Scene, World

_CHUNK = 0.01
_START_UP = 120.0


class _TruthWanted(NamedTuple):
    pass


class LiveLab(SimulatedLab):
    def __init__(self, scene: Scene, pipe: system.Pipe, *, real_time: bool) -> None:
        self._pipe = pipe
        hello = self._answer(_START_UP)
        if hello is None:
            raise Failure("The simulator did not start.")
        if isinstance(hello, Refusal):
            raise hello
        super().__init__(scene, *hello, real_time=real_time)

    def dial_was_set(self, dose: Dose) -> None:
        self._send(dose)

    def participant_was_told(self, block: Block) -> None:
        self._send(block)

    def participant_was_asked(self, task: Task) -> None:
        self._send(task)

    def truth(self) -> dict[str, Any] | None:
        self._send(_TruthWanted())
        truth: dict[str, Any] | None = self._answer(2.0)
        return truth

    def _send(self, message: Dose | Block | Task | _TruthWanted) -> None:
        with contextlib.suppress(OSError):  # a dead simulator shows as lost devices
            self._pipe.send(message)

    def _answer(self, timeout: float) -> Any:
        with contextlib.suppress(EOFError, OSError):
            return self._pipe.recv() if self._pipe.poll(timeout) else None
        return None


@contextlib.contextmanager
def live_lab(scene: Scene, *, real_time: bool = True) -> Iterator[LiveLab]:
    lsl.keep_on_this_machine()
    process, pipe = system.spawn(_serve, scene, name="simulator")
    try:
        yield LiveLab(scene, pipe, real_time=real_time)
    finally:
        process.kill()
        process.join()


def _serve(pipe: system.Pipe, scene: Scene) -> None:
    lsl.keep_on_this_machine()
    try:
        world = World(scene)
        outlets = {key: lsl.open_outlet(header) for key, header in world.amplifier.headers.items()}
    except Refusal as refusal:
        pipe.send(refusal)
        return
    # A device answers at once, so its thread must not wait long for the interpreter or the processor.
    sys.setswitchinterval(0.0003)
    gc.freeze()  # or a full collection walks all that was imported, and makes a trigger late
    system.take_real_time(below_stimulation=True)
    with EmulatorServer(world.emulators) as server:
        with contextlib.suppress(EOFError, ConnectionError):
            pipe.send((server.ports, world.amplifier.headers))
            _simulate(world, server, outlets, pipe)
        time.sleep(WATCHDOG)  # devices outlive a session that was killed, and are still to be made safe


def _simulate(world: World, server: EmulatorServer, outlets: dict[str, Any], pipe: system.Pipe) -> None:
    to_lsl = lsl.clock_offset()
    world.start = time.perf_counter()
    while True:
        if pipe.poll(_CHUNK):
            match pipe.recv():
                case Dose() as dose:
                    world.wiring.set_dial(dose)
                case Block() as block:
                    world.instruct(block)
                case Task() as task:
                    world.hands.ask(task)
                case _TruthWanted():
                    pipe.send(world.participant.truth())
        now = time.perf_counter()
        changes = server.take_changes()
        with server.locked() as emulators:
            world.perceive(changes, emulators)
            world.press_buttons(now, emulators)
        for key, stamps, samples in world.samples_due(now):
            outlets[key].push_chunk(samples, stamps[-1] + to_lsl)
