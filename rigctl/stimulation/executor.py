"""Fires cues on absolute deadlines. The clock and the devices are passed in, so it also runs on virtual ones.

Its owner loops: wait up to `patience()` for a command, `obey` it, `step`. Any exception must end in `end`.
A trial is entered in the account, written, and answered for by its devices. Only then is the next prepared.
"""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable

from rigctl.protocol.cues import Cue, pulses_of
from rigctl.protocol.limits import Given, OverLimit
from rigctl.protocol.rig import Rig
from rigctl_drivers.clock import SPIN, Clock
from rigctl_drivers.errors import DeviceError, Unsupported

from .account import AccountEntry, Begun, Settled, TrialLabel, TrialStatus
from .guard import Guard
from .messages import WATCHDOG, Arm, Armed, Command, Ended, Pause, Report, Rested, Run
from .outputs import Outputs, TimedWrite

# This close to a write, nothing is done but wait for it.
_APPROACH = SPIN + 0.002
_POLL_PERIOD = 0.005
_ANSWER_POLL_PERIOD = 0.001
_FIRST_WRITE_AFTER = 0.05
# A write later than this moves the rest of its trial along, so that pulses keep their lengths.
_ON_TIME = 0.0005
# A trial later than this moves the rest of the run along, so that nothing catches up.
_STALL = 0.01
_MISTIMED = 0.005  # between the writes of one trial; the code then no longer marks the touch
# An answer that takes longer may mean that the pulse was late too, so the site's rest counts from the answer.
_PROMPT_ANSWER = 0.005
_LATE_ANSWER = 0.025  # more than a USB adapter holds one back: the trial is mistimed
_NO_ANSWER = 0.75  # drivers that can name a cause give up sooner
_SLEPT = 0.05
_SETTLE = 0.002
_LAST_PULSE = 0.05  # for it to end, before its device is disarmed


class Stalled(Exception):
    pass


class ParticipantStopped(Exception):
    pass


class Executor:
    """`attend` is called at every look around, also while a device is waited for, and raises to end all.

    `uptime` is a clock that runs on while the computer sleeps.
    """

    def __init__(
        self,
        rig: Rig,
        outputs: Outputs,
        clock: Clock,
        *,
        report: Callable[[Report], None],
        enter: Callable[[AccountEntry], None],
        given: Given,
        attend: Callable[[], None] = lambda: None,
        uptime: Callable[[], float] | None = None,
    ) -> None:
        self._rig, self._outputs, self._clock = rig, outputs, clock
        self._report, self._enter, self._attend = report, enter, attend
        self._guard = Guard(rig, given)
        self._uptime = uptime or clock.now
        self._looked_at = clock.now()
        self._slept = self._uptime() - self._looked_at
        self._running = False
        self._cues: deque[tuple[tuple[float, Cue], TrialLabel | None]] = deque()
        self._origin = 0.0
        self._trial: _Trial | None = None
        self._busy_until = -_LAST_PULSE

    @property
    def live(self) -> bool:
        return self._running or self._guard.armed

    def obey(self, command: Command) -> None:
        match command:
            case Arm(doses):
                self._look_around()
                for dose in doses:
                    self._guard.arm(dose)
                    self._outputs.arm(dose, self._look_around)
                self._report(Armed())
            case Run():
                self._start(command)
            case Pause():
                self._cues.clear()
                if self._trial and not self._trial.begun:
                    self._trial = None

    def patience(self, most: float = _POLL_PERIOD) -> float:
        if not self._running:
            return most
        trial, now = self._trial, self._clock.now()
        if trial is None:
            return min(max(self._busy_until + _LAST_PULSE - now, 0.0), most)
        if not trial.writes or self._is_held_back(trial):
            return min(_ANSWER_POLL_PERIOD, most)
        if self._outputs.unanswered():
            most = min(_ANSWER_POLL_PERIOD, most)
        return min(max(trial.deadline - _APPROACH - now, 0.0), most)

    def step(self) -> None:
        self._look_around()
        if trial := self._trial:
            if trial.writes and trial.deadline - self._clock.now() <= _APPROACH * 1.01:
                self._advance(trial)
                if not trial.writes:
                    self._outputs.ask_units(trial.cue)
                    self._look_around()
            if not trial.writes and self._is_answered(trial):
                self._settle(trial, trial.outcome)
                self._prepare_next()
        elif self._running and self._clock.now() >= self._busy_until + _LAST_PULSE:
            self._running = False
            self._guard.disarm()
            self._outputs.rest()
            self._report(Rested())

    def end(self, fault: BaseException | str | None) -> Ended:
        """Makes everything safe, and words the fault."""
        trial, outcome = self._trial, self._outcome_so_far(fault)
        unreached = self._outputs.close()
        self._running = False
        self._guard.disarm()
        if trial and trial.begun:
            with contextlib.suppress(OSError):  # a trial that is begun and not settled reads the same
                self._settle(trial, outcome)
        if isinstance(fault, ParticipantStopped):
            return Ended(str(fault), unreached, by_participant=True)
        if isinstance(fault, OverLimit | Unsupported):
            fault = f"the last guard refused a pulse: {fault}"
        elif isinstance(fault, BaseException) and not isinstance(fault, DeviceError | Stalled):
            fault = f"the stimulation process failed: {fault!r}"
        return Ended(None if fault is None else str(fault), unreached)

    def _look_around(self) -> None:
        """All that can end a session without the session's help."""
        self._attend()
        self._require_awake()
        now = self._clock.now()  # before reading, so that a stall of ours is not blamed on a device
        if self.live and now - self._looked_at > WATCHDOG:
            raise Stalled(f"the computer stalled for {now - self._looked_at:.1f} s")
        self._looked_at = now
        was_waiting = bool(self._outputs.unanswered())
        for press in self._outputs.poll():
            self._report(press)
            if self._rig.buttons and press.key == self._rig.buttons.stop:
                raise ParticipantStopped("the participant pressed the stop button")
        if self._trial and was_waiting:
            self._trial.answered = self._clock.now()
            for sent, write in self._outputs.unanswered():
                self._trial.wait = max(self._trial.wait, now - sent)
                if now - sent > _NO_ANSWER:
                    raise DeviceError(f"{write.device}: it has stopped taking commands: check its cable")

    def _require_awake(self) -> None:
        if (slept := self._uptime() - self._clock.now() - self._slept) > _SLEPT:
            raise Stalled(f"the computer slept for {slept:.1f} s")

    def _start(self, run: Run) -> None:
        if self._running:
            raise RuntimeError("a run was started during another")
        self._look_around()
        if run.cues:
            cues = [cue for _, cue in run.cues]
            self._guard.review(run.cues, self._look_around)
            self._outputs.preset(cues, self._look_around)
            longest_delay = max((site.delay for site in self._rig.sites.values()), default=0.0)
            start = self._clock.now() + max(run.lead, longest_delay + _FIRST_WRITE_AFTER)
            self._origin = max(start, self._guard.rested_at(cues)) - run.cues[0][0]
            self._cues = deque(zip(run.cues, run.labels or itertools.repeat(None), strict=bool(run.labels)))
        self._running = True
        self._prepare_next()

    def _prepare_next(self) -> None:
        if self._cues:
            (onset, cue), label = self._cues.popleft()
            writes = self._outputs.script(cue)
            end = max((p.end for pulses in pulses_of(cue, self._rig).values() for p in pulses), default=0.0)
            planned = self._origin + onset
            # Both hold a trial back only when the one before it was late.
            zero = max(
                planned, self._guard.rested_at([cue]), self._busy_until - (writes[0].at if writes else 0)
            )
            self._trial = _Trial(cue, label, writes, planned, zero, end)

    def _advance(self, trial: "_Trial") -> None:
        """Makes the writes that are due."""
        if not trial.begun:
            self._outputs.require_ready(trial.cue)
            self._guard.admit(trial.cue, trial.zero)
            self._enter(Begun(planned=trial.planned, doses=trial.cue.doses, label=trial.label))
            trial.begun = True
        while trial.writes and trial.deadline - self._clock.now() <= _APPROACH * 1.01:
            write, deadline = trial.writes[0], trial.deadline
            if self._is_held_back(trial):
                self._look_around()
            if self._is_held_back(trial):
                # Waiting longer would hold open what the trial has opened already.
                if self._looked_at - deadline > _LATE_ANSWER:
                    raise DeviceError(f"{write.device}: it did not answer for one pulse in time for the next")
                return
            moment = self._clock.wait_until(deadline)
            self._require_awake()
            if moment - deadline > WATCHDOG:
                raise Stalled(f"the computer stalled for {moment - deadline:.1f} s")
            try:
                write.send(write.data)
            except DeviceError as error:
                raise DeviceError(f"{write.device}: {error}") from error
            self._outputs.note_sent(write, moment)
            trial.note_written(moment)

    def _is_held_back(self, trial: "_Trial") -> bool:
        """A pulse that queued behind another would come out with it, as a burst."""
        write = trial.writes[0]
        return write.starts_dose and any(
            earlier.device == write.device and earlier.starts_dose
            for _, earlier in self._outputs.unanswered()
        )

    def _is_answered(self, trial: "_Trial") -> bool:
        return not (self._outputs.unanswered() or self._outputs.silent_units(trial.cue))

    def _outcome_so_far(self, fault: BaseException | str | None) -> TrialStatus:
        trial = self._trial
        if trial and not trial.writes and not isinstance(fault, DeviceError | Stalled):
            with contextlib.suppress(Exception):
                self._outputs.poll()
                if self._is_answered(trial):
                    return trial.outcome
        return "unconfirmed"

    def _settle(self, trial: "_Trial", outcome: TrialStatus) -> None:
        self._trial = None
        arrived = max(trial.sent, trial.zero)  # a stall inside the trial has delayed its later pulses
        if outcome == "unconfirmed":
            arrived = max(arrived, self._clock.now() + trial.longest_lead)
        elif trial.wait > _PROMPT_ANSWER:
            arrived = max(arrived, trial.answered + trial.longest_lead)
        self._guard.postpone(trial.cue, arrived)
        self._busy_until = trial.zero + trial.end + _SETTLE
        late = (arrived if trial.wait > _LATE_ANSWER else max(trial.sent, trial.zero)) - trial.planned
        if late > _STALL:
            self._origin += late
        self._enter(Settled(status=outcome, sent=trial.sent, latest=arrived))


class _Trial:
    """One cue's writes. `zero` is when it reaches the skin, and moves if a write is late."""

    def __init__(
        self,
        cue: Cue,
        label: TrialLabel | None,
        writes: list[TimedWrite],
        planned: float,
        zero: float,
        end: float,
    ) -> None:
        self.cue, self.label, self.writes, self.end = cue, label, deque(writes), end
        self.planned, self.zero, self.sent = planned, zero, zero
        self.longest_lead = max((-write.at for write in writes if write.starts_dose), default=0.0)
        self.begun = self._fired = False
        self._slip = 0.0  # the most that a later write lagged behind the first
        self.wait = 0.0  # the longest that a write was seen to be unanswered
        self.answered = zero

    @property
    def deadline(self) -> float:
        return self.zero + (self.writes[0].at if self.writes else 0.0)

    @property
    def outcome(self) -> TrialStatus:
        """Once every write is answered."""
        return "mistimed" if self._slip > _MISTIMED or self.wait > _LATE_ANSWER else "delivered"

    def note_written(self, moment: float) -> None:
        write = self.writes.popleft()
        zero = moment - write.at
        if zero - self.zero > _ON_TIME:
            self.zero = zero
        if self._fired:
            self._slip = max(self._slip, zero - self.sent)
        elif not write.sets_up:
            self._fired, self.sent = True, zero
