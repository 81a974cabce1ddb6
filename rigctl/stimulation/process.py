"""The stimulation process, and the session's end of it. Whichever survives makes the outputs safe."""

import contextlib
import gc
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from rigctl import system
from rigctl.protocol.limits import Given
from rigctl.protocol.rig import Rig
from rigctl_drivers.clock import SystemClock

from .account import Account
from .executor import Executor, ParticipantStopped
from .messages import WATCHDOG, Beat, Command, Connected, Ended, Report, Stop, alarm_text
from .outputs import Outputs, rescue

_BEAT_PERIOD = 0.1
# Starting and connecting block for seconds, with nothing armed.
_SLOW_ANSWER = 60.0


class Stimulation(Protocol):
    def send(self, command: Command) -> None: ...

    def receive(self, timeout: float) -> list[Report]:
        """Must be called often: that is the session's sign of life. `Ended` comes once, and last."""


class StimulationProcess:
    """`on_orphaned` is called in that process, with all made safe, if the session dies or hangs.

    `stop_key` is set by the participant's screen.
    """

    def __init__(
        self,
        rig: Rig,
        account: Path,
        *,
        given: Given | None = None,
        stop_key: system.SharedFlag | None = None,
        on_orphaned: Callable[[Ended], None] | None = None,
        real_time: bool = True,
    ) -> None:
        self._rig = rig
        self._process, self._pipe = system.spawn(
            _serve, rig, account, given or Given(), stop_key, on_orphaned, real_time, name="stimulation"
        )
        self.pid = self._process.pid
        self._last_beat = 0.0
        self._answer_by: float | None = time.perf_counter() + _SLOW_ANSWER
        self._busy = True
        self._stopping = self._ended = False
        # Through a thread, so that a full pipe to a frozen process cannot block its watcher.
        self._outbox: queue.SimpleQueue[Command] = queue.SimpleQueue()
        threading.Thread(target=self._forward, name="commands", daemon=True).start()

    def send(self, command: Command) -> None:
        if isinstance(command, Stop):
            soon = time.perf_counter() + WATCHDOG
            self._stopping, self._answer_by = True, min(self._answer_by or soon, soon)
        self._outbox.put(command)

    def receive(self, timeout: float) -> list[Report]:
        if self._ended:
            return []
        now = time.perf_counter()
        if now - self._last_beat > _BEAT_PERIOD:
            self._last_beat, self._answer_by = now, self._answer_by or now + WATCHDOG
            self._outbox.put(Beat())
        reports: list[Report] = []
        try:
            while not self._ended and self._pipe.poll(0 if reports else timeout):
                reports.append(self._heard(self._pipe.recv()))
        except (EOFError, OSError):
            reports.append(self._take_over("the stimulation process died"))
        if not self._ended and self._answer_by and now > self._answer_by:
            reports.append(self._take_over("the stimulation process stopped answering"))
        return [report for report in reports if not isinstance(report, Beat)]

    def _heard(self, report: Report) -> Report:
        self._busy = self._stopping or (self._busy and not isinstance(report, Connected))
        if not self._busy:
            self._answer_by = None
        if isinstance(report, Ended):
            self._ended = True
            self._outbox.put(Stop())
        return report

    def _take_over(self, fault: str) -> Ended:
        self._ended = True
        self._outbox.put(Stop())
        # Killed first: it holds the ports, and must not wake up and fire.
        self._process.kill()
        self._process.join(WATCHDOG)
        return Ended(fault, rescue(self._rig))

    def _forward(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                self._pipe.send(command := self._outbox.get())
                if isinstance(command, Stop):
                    return


class _Orphaned(Exception):
    pass


class _StopWanted(Exception):
    """With a fault as its text, or with none if the session asked."""


class _Inbox:
    """Answers the session's signs of life, and hears a stop at once, also while a stimulator is arming."""

    def __init__(self, pipe: system.Pipe, stop_key: system.SharedFlag | None) -> None:
        self._pipe, self._stop_key = pipe, stop_key
        self.signals: list[str] = []
        self.commands: deque[Command] = deque()
        self.heard = time.perf_counter()

    def attend(self, is_live: bool) -> None:
        if self.signals:
            raise _StopWanted("the stimulation process was told to terminate")
        if self._stop_key and self._stop_key.is_set():
            raise ParticipantStopped("the participant pressed the stop key")
        now = time.perf_counter()
        while self._pipe.poll():
            command, self.heard = self._pipe.recv(), time.perf_counter()
            if isinstance(command, Stop):
                raise _StopWanted
            if isinstance(command, Beat):
                self._pipe.send(command)
            else:
                self.commands.append(command)
        if is_live and now - self.heard > WATCHDOG:
            raise _Orphaned("the session process stopped answering")


def _serve(
    pipe: system.Pipe,
    rig: Rig,
    account: Path,
    given: Given,
    stop_key: system.SharedFlag | None,
    on_orphaned: Callable[[Ended], None] | None,
    real_time: bool,
) -> None:
    clock, inbox = SystemClock(), _Inbox(pipe, stop_key)
    outputs = Outputs(rig, clock)
    executor: Executor = Executor(
        rig,
        outputs,
        clock,
        report=pipe.send,
        enter=Account(account).append,
        given=given,
        attend=lambda: inbox.attend(executor.live),
        uptime=system.uptime,
    )
    fault: BaseException | str | None = None
    orphaned = False
    with system.stop_signals(inbox.signals.append, interrupt=False):
        try:
            connected = outputs.connect()
            cure = system.take_real_time() if real_time else "It was switched off."
            gc.disable()  # a collection takes milliseconds, and this process makes no cycles while it runs
            pipe.send(replace(connected, priority_cure=cure))
            _work(inbox, executor)
        except _StopWanted as stop:
            fault = str(stop) or None
        except _Orphaned as error:
            fault, orphaned = str(error), True
        except (EOFError, ConnectionError):
            fault, orphaned = "the session process died", True
        except BaseException as error:
            fault = error
        ended = executor.end(fault)
        try:
            pipe.send(ended)
        except OSError:
            orphaned = True
        if orphaned:
            _speak_for_the_session(ended, on_orphaned)


def _work(inbox: _Inbox, executor: Executor) -> None:
    while True:
        # Not the pipe's own time-out, which on Windows has steps of 16 ms.
        time.sleep(executor.patience())
        inbox.attend(executor.live)
        while inbox.commands:
            executor.obey(inbox.commands.popleft())
        executor.step()


def _speak_for_the_session(ended: Ended, on_orphaned: Callable[[Ended], None] | None) -> None:
    outcome = alarm_text(ended.unreached) if ended.unreached else "All outputs were made safe."
    text = f"Stimulation stopped: {ended.fault or 'the session process died'}. {outcome}"
    # In a thread, so that neither a blocked terminal nor a slow disk keeps the other waiting.
    threading.Thread(target=_print, args=(text,)).start()
    try:
        if on_orphaned:
            on_orphaned(ended)
    finally:
        system.alert(text)


def _print(text: str) -> None:
    with contextlib.suppress(OSError):
        print(f"\n{text}", file=sys.stderr, flush=True)
