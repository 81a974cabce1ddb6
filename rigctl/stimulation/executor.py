"""Fires cues on absolute deadlines. The clock and the devices are passed in, so it also runs on virtual ones.

Its owner loops: wait up to `patience()` for a command, `obey` it, `step`. Any exception must end in `end`.
"""

from collections import deque
from collections.abc import Callable, Mapping

from rigctl.protocol.cues import Cue, pulses_of
from rigctl.protocol.limits import OverLimit
from rigctl.protocol.rig import Rig
from rigctl_drivers.clock import SPIN, Clock
from rigctl_drivers.errors import DeviceError, Unsupported

from .guard import Guard
from .messages import WATCHDOG, Arm, Armed, Beat, Begun, Command, Delivered, Ended, Pause, Report, Rested, Run
from .outputs import Outputs, TimedWrite

# This close to a write, nothing is done but wait for it.
_APPROACH = SPIN + 0.002
_POLL_PERIOD = 0.005
_FIRST_WRITE_AFTER = 0.05
# A write later than this moves the rest of its trial along, so that pulses keep their lengths.
_ON_TIME = 0.0005
# A trial later than this moves the rest of the run along, so that nothing catches up.
_STALL = 0.01
_DOUBT = 0.5
_SETTLE = 0.002
_LAST_REPLY = 0.05  # for a device to report on the last pulse, before it is disarmed


class Stalled(Exception):
    pass


class Executor:
    def __init__(
        self,
        rig: Rig,
        outputs: Outputs,
        clock: Clock,
        report: Callable[[Report], None],
        given: Mapping[str, int],
    ) -> None:
        self._rig, self._outputs, self._clock, self._report = rig, outputs, clock, report
        self._guard = Guard(rig, given)
        self._running = False
        self._cues: deque[tuple[float, Cue]] = deque()
        self._origin = 0.0
        self._trial: _Trial | None = None
        self._busy_until = -_DOUBT

    @property
    def live(self) -> bool:
        return self._running or self._guard.armed

    def obey(self, command: Command) -> None:
        match command:
            case Beat():
                self._report(command)
            case Arm(doses):
                for dose in doses:
                    self._guard.arm(dose)
                    self._outputs.arm(dose)
                self._report(Armed())
            case Run(cues, lead):
                self._start(cues, lead)
            case Pause():
                self._cues.clear()
                if self._trial and not self._trial.begun:
                    self._trial = None

    def patience(self, most: float = _POLL_PERIOD) -> float:
        if not self._running:
            return most
        due = self._trial.deadline - _APPROACH if self._trial else self._busy_until + _LAST_REPLY
        return min(max(due - self._clock.now(), 0.0), most)

    def step(self) -> None:
        for press in self._outputs.poll():
            self._report(press)
        if self._trial:
            if self._trial.deadline - self._clock.now() <= _APPROACH * 1.01:
                self._advance(self._trial)
        elif self._running and self._clock.now() >= self._busy_until + _LAST_REPLY:
            self._running = False
            self._guard.disarm()
            self._outputs.rest()
            self._report(Rested())

    def end(self, fault: BaseException | str | None) -> Ended:
        """Makes everything safe, and words the fault."""
        unreached = self._outputs.close()
        self._running = False
        self._guard.disarm()
        in_trial = self._trial is not None and self._trial.begun
        doubt = (
            isinstance(fault, DeviceError) and not in_trial and self._clock.now() < self._busy_until + _DOUBT
        )
        if isinstance(fault, OverLimit | Unsupported):
            fault = f"the last guard refused a pulse: {fault}"
        elif isinstance(fault, BaseException) and not isinstance(fault, DeviceError | Stalled):
            fault = f"the stimulation process failed: {fault!r}"
        return Ended(None if fault is None else str(fault), unreached, doubt)

    def _start(self, cues: tuple[tuple[float, Cue], ...], lead: float) -> None:
        if self._running:
            raise RuntimeError("a run was started during another")
        self._running = True
        if cues:
            self._guard.review(cues)
            rested = self._guard.rested_at([cue for _, cue in cues])
            longest_delay = max((site.delay for site in self._rig.sites.values()), default=0.0)
            start = self._clock.now() + max(lead, longest_delay + _FIRST_WRITE_AFTER)
            self._origin = max(start, rested) - cues[0][0]
            self._cues = deque(cues)
            self._prepare_next()

    def _prepare_next(self) -> None:
        self._trial = None
        if self._cues:
            onset, cue = self._cues.popleft()
            writes = self._outputs.script(cue)
            end = max((p.end for pulses in pulses_of(cue, self._rig).values() for p in pulses), default=0.0)
            planned = self._origin + onset
            # Both hold a trial back only when the one before it was late.
            zero = max(
                planned, self._guard.rested_at([cue]), self._busy_until - (writes[0].at if writes else 0)
            )
            self._trial = _Trial(cue, writes, planned, zero, end)

    def _advance(self, trial: "_Trial") -> None:
        was_begun = trial.begun
        if not trial.begun:
            self._outputs.require_ready(trial.cue)
            self._guard.admit(trial.cue, trial.zero)
            trial.begun = True
        try:
            trial.write_what_is_due(self._clock)
        finally:
            if not was_begun:
                self._report(Begun(trial.planned))
        if not trial.writes:
            arrived = max(trial.sent, trial.zero)  # a stall inside the trial has delayed its later pulses
            self._guard.postpone(trial.cue, arrived)
            self._busy_until = trial.zero + trial.end + _SETTLE
            if arrived - trial.planned > _STALL:
                self._origin += arrived - trial.planned
            self._report(Delivered(trial.planned, trial.sent, trial.slip))
            self._prepare_next()


class _Trial:
    """One cue's writes. `zero` is when it reaches the skin, and moves if a write is late."""

    def __init__(self, cue: Cue, writes: list[TimedWrite], planned: float, zero: float, end: float) -> None:
        self.cue, self.writes, self.end = cue, deque(writes), end
        self.planned, self.zero, self.sent = planned, zero, zero
        self.slip = 0.0
        self.begun = self._fired = False

    @property
    def deadline(self) -> float:
        return self.zero + (self.writes[0].at if self.writes else 0.0)

    def write_what_is_due(self, clock: Clock) -> None:
        while self.writes:
            at, send, data, device, sets_up = self.writes.popleft()
            deadline = self.zero + at
            try:
                moment = clock.wait_until(deadline)
                if moment - deadline > WATCHDOG:
                    raise Stalled(f"the computer stalled for {moment - deadline:.1f} s")
                send(data)
            except DeviceError as error:
                raise DeviceError(f"{device}: {error}") from error
            if moment - deadline > _ON_TIME:
                self.zero = moment - at
            if self._fired:
                self.slip = max(self.slip, moment - at - self.sent)
            elif not sets_up:
                self._fired, self.sent = True, moment - at
            if self.deadline - clock.now() > _APPROACH:
                return
