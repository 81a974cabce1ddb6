"""Fires trials on absolute deadlines. Its clock and devices are passed in, so it also runs on virtual ones.

Its owner loops: wait up to `patience()` for a command, `obey` it, `step`. Any exception must end in `end`.
A trial is entered in the account, written, and answered for by its devices. Only then is the next prepared.
A device that queues is handed its part of a trial ahead. Where it gives all, so are the trials that follow.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from rigctl.protocol.cues import TimedCues, in_trials
from rigctl.protocol.limits import Given, OverLimit
from rigctl.protocol.rig import Rig
from rigctl.protocol.task import Wait
from rigctl_drivers.clock import SPIN, Clock
from rigctl_drivers.errors import DeviceError, EmergencyStop, Unsupported
from rigctl_drivers.pulses import QUEUE_AHEAD

from .account import AccountEntry, Queued, TrialLabel, TrialStatus, Withdrawn
from .guard import Guard
from .messages import (
    WATCHDOG,
    Adapted,
    Arm,
    Armed,
    Command,
    Ended,
    Give,
    Opened,
    Pause,
    Pressed,
    Refused,
    Report,
    Rested,
    Run,
)
from .outputs import Outputs
from .trial import LATE_ANSWER, RunningTrial

# This close to a write, nothing is done but wait for it.
_APPROACH = SPIN + 0.002
_POLL_PERIOD = 0.005
_ANSWER_POLL_PERIOD = 0.001
_FIRST_WRITE_AFTER = 0.05
_TIME_FOR_A_LOOK = 0.0005  # between two writes of a train, so that a stop cuts it short
_TIME_TO_ADAPT = 0.02
_TIME_TO_BEGIN = 0.003
_FURTHEST_AHEAD = 60.0
# A trial later than this moves the rest of the run along, so that nothing catches up.
_STALL = 0.01
# An answer that takes longer may mean that the pulse was late too, so the site's rest counts from the answer.
_PROMPT_ANSWER = 0.005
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
        self._trials: deque[tuple[float, TimedCues]] = deque()
        self._labels: deque[TrialLabel] = deque()
        self._wait: Wait | None = None
        self._adapted: Adapted | None = None
        self._is_self_timed = self._is_open = False
        self._next_code = -math.inf  # when an amplifier can tell it from the last
        self._origin = 0.0
        self._trial: RunningTrial | None = None
        self._ahead: deque[RunningTrial] = deque()  # queued behind it
        self._longest_lead = 0.0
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
            case Give():
                self._give(command)
            case Adapted():
                self._adapt(command)
            case Pressed():
                self._release(command)
            case Pause():
                self._pause()

    def patience(self, most: float = _POLL_PERIOD) -> float:
        if not self._running:
            return most
        trial, now = self._trial, self._clock.now()
        if trial is None and self._is_open:
            return min(_ANSWER_POLL_PERIOD, most)
        if trial is None:
            return min(max(self._busy_until + _LAST_PULSE - now, 0.0), most)
        if self._outputs.has_queue:
            most = min(_POLL_PERIOD, most)
        if trial.edges and not trial.writes:
            return min(max(trial.zero + trial.end - now, _ANSWER_POLL_PERIOD), most)
        if trial.awaits_press or not trial.writes or self._is_held_back(trial):
            return min(_ANSWER_POLL_PERIOD, most)
        if self._outputs.unanswered():
            most = min(_ANSWER_POLL_PERIOD, most)
        return min(max(trial.deadline - _APPROACH - now, 0.0), most)

    def step(self) -> None:
        self._look_around()
        if trial := self._trial:
            if trial.awaits_press:
                return
            self._queue_ahead(trial)
            was_out = trial.is_out
            if trial.writes and trial.deadline - self._clock.now() <= _APPROACH * 1.01:
                self._advance(trial)
            if trial.begun:
                trial.note_made(self._outputs.next_made)
            if trial.is_out and not was_out:
                self._outputs.ask_units(trial.all_at_once)
                self._look_around()
            if trial.is_out and self._is_answered(trial):
                self._settle(trial, trial.outcome)
                self._prepare_next()
        elif self._running and not self._is_open and self._clock.now() >= self._busy_until + _LAST_PULSE:
            self._running = False
            self._guard.disarm()
            self._outputs.rest()
            self._report(Rested())

    def end(self, fault: BaseException | str | None) -> Ended:
        """Makes everything safe, and words the fault."""
        trial, outcome = self._trial, self._outcome_so_far(fault)
        unreached = self._outputs.close()
        with contextlib.suppress(OSError):  # a trial that is begun and not settled reads the same
            if trial and trial.is_queued:
                self._settle_the_queue(trial, outcome)
            elif trial and trial.begun:
                self._settle(trial, outcome)
        self._running = False
        self._guard.disarm()
        if isinstance(fault, ParticipantStopped) or isinstance(
            getattr(fault, "__cause__", None), EmergencyStop
        ):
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
        awaited = self._outputs.unanswered()
        for press in self._outputs.poll():
            self._report(press)
            if self._rig.buttons and press.key == self._rig.buttons.stop:
                raise ParticipantStopped("the participant pressed the stop button")
            self._release(press)
        if self._trial and awaited:
            self._trial.answered = self._clock.now()
            for sent, write in self._outputs.unanswered():
                self._trial.wait = max(self._trial.wait, now - sent)
                if write.starts and now - sent > _PROMPT_ANSWER:
                    self._trial.stalled[write] = now
                if now - sent > _NO_ANSWER:
                    raise DeviceError(f"{write.device}: it has stopped taking commands: check its cable")
            for write in self._trial.stalled.keys() & (write for _, write in awaited):
                self._trial.stalled[write] = self._trial.answered

    def _require_awake(self) -> None:
        if (slept := self._uptime() - self._clock.now() - self._slept) > _SLEPT:
            raise Stalled(f"the computer slept for {slept:.1f} s")

    def _start(self, run: Run) -> None:
        if self._running:
            raise RuntimeError("a run was started during another")
        self._look_around()
        if run.is_open:
            self._outputs.preset([cue for _, cue in run.cues], self._look_around)
            self._is_open, self._is_self_timed = True, False
            self._report(Opened())
        elif run.cues:
            numbers = [label.step for label in run.labels] or [1] * len(run.cues)
            trials = in_trials((*timed, number) for timed, number in zip(run.cues, numbers, strict=True))
            cues = [cue for _, cue in run.cues]
            self._guard.review(trials, self._look_around)
            self._outputs.preset(cues, self._look_around)
            leads = [*(site.delay for site in self._rig.sites.values()), *{cue.notice for cue in cues}]
            sites = {dose.site for cue in cues for dose in cue.doses}
            self._is_self_timed = run.wait is None and self._rig.is_self_timed(sites)
            self._longest_lead = max(leads)
            after = QUEUE_AHEAD / 2 if self._is_self_timed else _FIRST_WRITE_AFTER
            start = self._clock.now() + max(run.lead, self._longest_lead + after)
            self._origin = max(start, self._guard.recovered_at(cues)) - run.cues[0][0]
            self._trials, self._labels = deque(trials), deque(run.labels)
        self._running, self._wait, self._adapted = True, run.wait, run.adapted
        self._prepare_next()

    def _give(self, give: Give) -> None:
        if not self._is_open:
            return
        if self._trial:
            raise RuntimeError("a trial was asked for during another")
        writes, now = self._outputs.script(give.steps), self._clock.now()
        soonest = max(max(now + _TIME_TO_BEGIN, self._busy_until) - writes[0].at, self._next_code)
        zero = soonest if give.time is None else give.time
        trial = RunningTrial(self._rig, give.steps, give.labels, writes, zero)
        try:
            if abs(zero - now) > _FURTHEST_AHEAD:
                raise OverLimit(
                    "at", f"its time is {zero - now:+.0f} s from now. Count it on time.perf_counter()."
                )
            if zero < soonest:
                raise OverLimit(
                    "at", f"it was asked for {(soonest - zero) * 1e3:.0f} ms too late to keep its time."
                )
            self._guard.foresee(give.steps, zero)
            if unit := self._outputs.charging_unit(trial.all_at_once):
                raise OverLimit("at", f"{unit} has not recharged yet.")
        except OverLimit as error:
            self._report(Refused(str(error)))
            return
        self._trial = trial
        if give.time is not None:
            trial.keep_its_time()
        self._next_code = zero + give.steps[-1][0] + 2 * self._rig.trigger.width

    def _prepare_next(self) -> None:
        if self._ahead:
            self._trial = self._ahead.popleft()
        elif self._trials:
            self._trial = trial = self._next_trial()
            # Both hold a trial back only when the one before it was late.
            rested = max(self._guard.rested_at(trial.steps), self._busy_until - trial.writes[0].at)
            trial.zero = trial.sent = trial.answered = max(trial.planned, rested)
            trial.awaits_press = self._wait is not None

    def _next_trial(self) -> RunningTrial:
        onset, steps = self._trials.popleft()
        labels = [self._labels.popleft() if self._labels else None for _ in steps]
        steps = self._as_adapted(steps, labels)
        return RunningTrial(self._rig, steps, labels, self._outputs.script(steps), self._origin + onset)

    def _queue_ahead(self, trial: RunningTrial) -> None:
        """The guard has reviewed these very trials, and no two come closer than they did then."""
        now = self._clock.now()
        if (
            not trial.is_queued
            and (trial.edges or self._is_self_timed)
            and trial.deadline - now < QUEUE_AHEAD
        ):
            trial.zero = max(trial.zero, now - trial.writes[0].at)
            self._origin += trial.zero - trial.planned if self._is_self_timed else 0.0
            self._queue(trial)
        horizon = now + QUEUE_AHEAD + self._longest_lead - self._origin
        while self._is_self_timed and trial.is_queued and self._trials and self._trials[0][0] < horizon:
            self._ahead.append(later := self._next_trial())
            self._queue(later)

    def _queue(self, trial: RunningTrial) -> None:
        trial.note_queued()
        for step in trial.beginnings():
            self._enter(Queued(step=step))
        self._outputs.queue((edge for edges in trial.edges.values() for edge in edges), trial.zero)

    def _as_adapted(self, steps: TimedCues, labels: Sequence[TrialLabel | None]) -> TimedCues:
        """The guard then holds it to what was armed."""
        if not (adapted := self._adapted):
            return steps
        return [
            (offset, replace(cue, doses=tuple(replace(dose, current=adapted.current) for dose in cue.doses)))
            if label and label.stimulus == adapted.stimulus
            else (offset, cue)
            for (offset, cue), label in zip(steps, labels, strict=True)
        ]

    def _adapt(self, adapted: Adapted) -> None:
        self._adapted, trial = adapted, self._trial
        if (
            trial
            and not trial.begun
            and (trial.awaits_press or trial.deadline - self._clock.now() > _TIME_TO_ADAPT)
        ):
            trial.steps = self._as_adapted(trial.steps, trial.labels)
            trial.writes = deque(write for write in self._outputs.script(trial.steps) if not write.is_edge)

    def _release(self, press: Pressed) -> None:
        """A press that would bring the trial too soon after the last is passed over."""
        trial, wait = self._trial, self._wait
        if (
            trial
            and wait
            and trial.awaits_press
            and press.key == wait.key
            and press.time + wait.delay >= trial.zero
        ):
            self._origin += press.time + wait.delay - trial.planned
            trial.release(press.time + wait.delay, self._clock.now())

    def _pause(self) -> None:
        self._trials.clear()
        self._is_open = False
        if (trial := self._trial) is None:
            return
        if trial.is_queued:
            self._outputs.rest()
            self._settle_the_queue(trial, "cut")
            self._guard.disarm()
        elif not trial.begun:
            self._trial = None
        elif trial.has_pulses_to_come and (trial.is_compound or not trial.all_at_once.doses):
            self._guard.disarm()
            self._outputs.rest()
            self._settle(trial, "cut")

    def _advance(self, trial: RunningTrial) -> None:
        """Makes the writes that are due."""
        if not trial.begun:
            if unit := self._outputs.charging_unit(trial.all_at_once):
                raise DeviceError(f"{unit}: it has not recharged in time. Lengthen the interval")
            self._guard.admit(trial.steps, trial.zero)
            self._begin(trial)
        while trial.writes and trial.deadline - self._clock.now() <= _APPROACH * 1.01:
            write, deadline = trial.writes[0], trial.deadline
            if self._is_held_back(trial):
                self._look_around()
            if self._is_held_back(trial):
                # Waiting longer would hold open what the trial has opened already.
                if self._looked_at - deadline > LATE_ANSWER:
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
            if trial.is_compound and trial.deadline - self._clock.now() > _TIME_FOR_A_LOOK:
                return

    def _begin(self, trial: RunningTrial) -> None:
        for begun in trial.beginnings():
            self._enter(begun)
        trial.begun = True

    def _is_held_back(self, trial: RunningTrial) -> bool:
        """A pulse that queued behind another would come out with it, as a burst."""
        write = trial.writes[0]
        is_behind = any(write.starts & earlier.starts for _, earlier in self._outputs.unanswered())
        return is_behind or trial.rested_at(write) > max(trial.deadline, self._clock.now())

    def _is_answered(self, trial: RunningTrial) -> bool:
        return not (self._outputs.unanswered() or self._outputs.silent_units(trial.all_at_once))

    def _outcome_so_far(self, fault: BaseException | str | None) -> TrialStatus:
        trial = self._trial
        if trial and trial.is_out and not isinstance(fault, DeviceError | Stalled):
            with contextlib.suppress(Exception):
                self._outputs.poll()
                if self._is_answered(trial):
                    return trial.outcome
        return "unconfirmed"

    def _settle_the_queue(self, first: RunningTrial, outcome: TrialStatus) -> None:
        """Once the devices have been told to stop. `outcome` is that of a trial with writes of the host's."""
        trials, self._trial, self._ahead = [first, *self._ahead], None, deque()
        for trial in trials:
            trial.note_made(self._outputs.next_made)
        is_in_doubt = self._outputs.has_edges_in_doubt()
        while trials and not (is_in_doubt or trials[-1].begun or trials[-1].has_made_an_edge):
            trials.pop()
        for trial in trials:
            if not trial.begun:
                with contextlib.suppress(OverLimit):  # it has gone out, whatever the guard says now
                    self._guard.admit(trial.steps, trial.zero)
                self._begin(trial)
            if is_in_doubt or trial.needs_the_host:
                self._settle(trial, "unconfirmed" if is_in_doubt else outcome)
            else:
                is_whole = not trial.edges and trial.zero + trial.steps[-1][0] <= self._clock.now()
                self._settle(trial, trial.outcome if is_whole else "cut")
        self._enter(Withdrawn())

    def _settle(self, trial: RunningTrial, outcome: TrialStatus) -> None:
        self._trial = None
        arrived = max(trial.sent, trial.zero)  # a stall inside the trial has delayed its later pulses
        if outcome in ("cut", "unconfirmed"):
            arrived = max(arrived, self._clock.now() + trial.longest_lead)
        elif trial.wait > _PROMPT_ANSWER:
            arrived = max(arrived, trial.answered + trial.longest_lead)
        for offset, cue in trial.steps:
            self._guard.postpone(cue, arrived + offset)
        self._busy_until = self._clock.now() if outcome == "cut" else trial.zero + trial.end + _SETTLE
        late = (arrived if trial.wait > LATE_ANSWER else max(trial.sent, trial.zero)) - trial.planned
        if late > _STALL and not self._is_self_timed:
            self._origin += late
        for settled in trial.settlements(outcome, arrived):
            self._enter(settled)
