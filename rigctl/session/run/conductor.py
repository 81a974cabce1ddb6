"""Takes a session through its blocks."""

from collections import deque
from collections.abc import Callable, Sequence

from rigctl.acquisition.markers import block_start
from rigctl.errors import Failure, Stopped
from rigctl.pipeline.goals import is_reached
from rigctl.protocol.plan import Plan, PlannedBlock, PlannedTrial
from rigctl.stimulation.account import AccountEntry, Begun, Halted, Left, Settled, Started
from rigctl.stimulation.messages import Ended, Pressed, Report
from rigctl.storage.folder import SessionFolder
from rigctl.storage.pulses import MOST_BEHIND, AccountCopy
from rigctl.storage.trial_log import TrialLog, TrialRow, row_of

from ..control.arming import SWITCH_OFF_FIRST, Arming
from ..control.messages import BlockProgress
from ..control.recording import RecordingSupervisor
from ..control.states import Action, Phase
from ..control.supervisor import Supervisor
from .answers import Answers
from .participant_side import ParticipantSide
from .request import label_of

_UNATTENDED_STALL = 30.0
LEAVING = (Action.SKIP, Action.REPEAT)


class Conductor:
    def __init__(
        self,
        plan: Plan,
        supervisor: Supervisor,
        recording: RecordingSupervisor,
        folder: SessionFolder,
        log: TrialLog,
        account: AccountCopy,
        arming: Arming,
        side: ParticipantSide,
    ) -> None:
        self._plan, self._supervisor, self._recording = plan, supervisor, recording
        self._log, self._account, self._arming, self._side = log, account, arming, side
        self._link, self._clock = supervisor.link, supervisor.lab.clock
        epoch = plan.protocol.analysis.epoch if plan.protocol.analysis else (0.0, 0.0)
        # Time for the first baseline and the last epoch, with the filters' margins.
        self._lead, self._tail = max(-epoch[0], 0) + 0.5, max(epoch[1], 0) + 0.5
        self._folder = folder
        self._number = 0  # of the current block, from 0
        self._steps: deque[PlannedTrial] = deque()
        self._begun: deque[Begun] = deque()  # the steps whose fate is not yet known
        self._answers = Answers(plan, supervisor, log, self._mark, lambda: self._zero)
        self._early_presses: list[Pressed] = []
        self.has_begun = False
        self.earlier = 0.0  # seconds recorded before this session was resumed
        supervisor.listeners.append(self._hear)
        supervisor.watchers.append(self._answers.review)

    @property
    def is_done(self) -> bool:
        return self.has_begun and not self._steps and self._number >= len(self._plan.blocks) - 1

    def conduct(self, block: int = 0, trial: int = 0) -> None:
        """From this block and trial, counted from 0."""
        self._number = block
        while self._number < len(self._plan.blocks):
            planned = self._plan.blocks[self._number]
            self._steps, trial = deque(planned.steps_after(trial)), 0
            self._show_progress()
            if (action := self._introduce(planned)) is Action.REPEAT:
                self._go_back()
                continue
            if action:
                self._leave(action, planned)
            action = action or self._perform(planned)
            if action is Action.SKIP and self._number == len(self._plan.blocks) - 1 and self._steps:
                raise Stopped("the operator skipped the last block")  # so that a slip can be resumed
            self._number += action is not Action.REPEAT

    def _go_back(self) -> None:
        """Between blocks, the one to repeat is that just ended."""
        if self._number and self._may_repeat(self._plan.blocks[self._number - 1]):
            self._number -= 1
            name = self._plan.blocks[self._number].block.name
            text = f"The operator went back to block {self._number + 1} ({name}), to give it again."
            self._link.warn(text)

    def _may_repeat(self, planned: PlannedBlock) -> bool:
        if lack := self._supervisor.ledger.lack_of_room(step.cue for step in planned.steps):
            self._link.tell_and_log(f"Block {planned.block.name} cannot be repeated: {lack}")
        return not lack

    def _leave(self, action: Action | None, planned: PlannedBlock) -> None:
        if action:
            self._tell_of(action, planned)
        if action is not Action.REPEAT:
            self._account.add(Left(block_number=self._number + 1, skipped=action is Action.SKIP))

    def _tell_of(self, action: Action, planned: PlannedBlock) -> None:
        done, trials = self._given(planned), planned.size
        given = f" after {done} of its {trials} trials" if trials else ""
        how = "skipped" if action is Action.SKIP else "started again"
        text = f"Block {self._number + 1} ({planned.block.name}) was {how}{given}."
        self._link.warn(text)

    def _introduce(self, planned: PlannedBlock) -> Action | None:
        block = planned.block
        self._link.take_action(among=LEAVING)  # those were meant for the block before; a pause still holds
        self._link.enter(Phase.WAITING)
        self._side.introduce(block)
        self._arming.confirm_leads_may_move(setting.dose.site for setting in planned.settings)
        if self._link.assume_yes or not (self._link.present or block.prompt):
            if block.prompt:
                self._link.tell_and_log(block.prompt)
            return None
        text = f"{block.prompt + ' ' if block.prompt else ''}Start block {block.name}?"
        answer, action = self._supervisor.ask(text, unless=LEAVING), self._link.take_action()
        return action if answer is None else None

    def _perform(self, planned: PlannedBlock) -> Action | None:
        name, first_row = planned.block.name, len(self._log.rows)
        self._supervisor.lab.participant_was_told(planned.block)
        self.has_begun = True
        self._side.begin(planned.block)
        self._answers.begin(planned.block, self._first_row(planned))
        self._mark(block_start(name))
        action = self._stimulate(planned) if planned.steps else self._rest(planned)
        self._leave(action, planned)
        self._supervisor.sleep(self._tail)
        self._supervisor.wait(lambda: not self._answers.are_awaited)
        self._mark(f"block {name} end")
        self._side.rest()
        if planned.block.count and action is None:
            self._score(planned, self._log.rows[first_row:])
        return action

    def _given(self, planned: PlannedBlock) -> int:
        return self._steps[0].trial.number - 1 if self._steps else planned.size

    def _first_row(self, planned: PlannedBlock) -> int:
        """Of this block, which has some already if it is being resumed."""
        return max(len(self._log.rows) - (len(planned.steps) - len(self._steps)), 0)

    def _rest(self, planned: PlannedBlock) -> Action | None:
        self._link.enter(Phase.RESTING)
        end = self._clock.now() + planned.duration
        while (left := end - self._clock.now()) > 0:
            self._show_progress(left)
            self._supervisor.turn()
            if action := self._link.take_action(among=LEAVING):
                return action
        return None

    def _stimulate(self, planned: PlannedBlock) -> Action | None:
        def interrupted() -> bool:
            wanted = self._link.action in (Action.PAUSE, *LEAVING)
            return wanted or bool(self._obstacle()) or self._has_enough(planned)

        while self._steps:
            if not interrupted():
                self._run(planned, interrupted)
            if self._steps and self._has_enough(planned):
                self._link.tell_and_log(f"Block {planned.block.name} ends early: its stop rule is met.")
                return None
            action = self._link.take_action() if self._steps else self._link.take_action(among=LEAVING)
            if action is Action.REPEAT and not self._may_repeat(planned):
                action = Action.PAUSE if self._steps else None
            if self._steps and action not in LEAVING:
                action = self._pause(planned, by_operator=action is Action.PAUSE)
            if action in LEAVING:
                return action
        return None

    def _run(self, planned: PlannedBlock, interrupted: Callable[[], bool]) -> None:
        if lack := self._supervisor.ledger.lack_of_room(step.cue for step in self._steps):
            raise Failure(f"after the repeats, block {planned.block.name} cannot be finished: {lack}")
        self._link.enter(Phase.ARMING)
        self._arming.confirm_pain(planned.doses())
        for setting in planned.settings:
            self._arming.confirm(setting)
        number, first = self._number + 1, self._given(planned) + 1
        row, now = len(self._log.rows), self._clock.now()
        self._account.add(Started(block_number=number, trial=first, row=row, time=now, zero=self._zero))
        # On the disk first, or after a power cut nothing would show that these pulses may have been given.
        self._supervisor.wait(lambda: self._account.behind is None or interrupted())
        if self._account.behind is None and not interrupted():
            self._arming.arm(planned.settings)
            self._deliver(planned, interrupted)
            if self._log.last and self._log.last.status == "cut":
                self._side.begin(planned.block)  # which takes back a cue that was still to come
        self._account.add(Halted())

    def _deliver(self, planned: PlannedBlock, interrupted: Callable[[], bool]) -> None:
        self._supervisor.run(
            [(step.trial.onset, step.cue) for step in self._steps],
            self._lead,
            labels=[label_of(step, self._number + 1) for step in self._steps],
            unless=interrupted,
            wait=planned.block.wait,
            adapted=self._answers.adapted,
        )

    def _pause_is_over(self) -> bool:
        """Without the operator's word."""
        return False

    def _pause(self, planned: PlannedBlock, *, by_operator: bool) -> Action | None:
        self._mark("pause")
        cause = "" if by_operator else f", because {self._obstacle() or 'the recording was held up'}"
        self._link.tell_and_log(f"Paused and disarmed{cause}.")
        if planned.settings:
            self._link.tell(SWITCH_OFF_FIRST)
        self._link.enter(Phase.PAUSED)
        unattended = not by_operator and (self._link.assume_yes or not self._link.present)
        since = self._clock.now()
        while True:
            self._supervisor.turn()
            action, obstacle = self._link.take_action(), self._obstacle()
            if action is Action.REPEAT and not self._may_repeat(planned):
                action = Action.PAUSE
            unattended &= action is not Action.PAUSE
            is_resumed = not obstacle and (unattended or action is Action.RESUME)
            if action in LEAVING or is_resumed or self._pause_is_over():
                self._mark("resume")
                self._link.log("resumed")
                return action
            if action is Action.RESUME:
                self._link.tell_and_log(f"The session stays paused, because {obstacle}.")
            if unattended and self._clock.now() - since > _UNATTENDED_STALL:
                raise Failure(f"{obstacle} and did not come back")

    def _obstacle(self) -> str | None:
        """Why no pulse may be given for now."""
        if lost := self._recording.health.lost:
            raise Failure(f"the stream {', '.join(lost)} has gone")
        if self._recording.health.stalled:
            return "the stream has stalled"
        if (self._account.behind or 0.0) > MOST_BEHIND:
            return (
                "the disk has stalled"
                if self._folder.path.exists()
                else "the session's folder has been moved"
            )
        return None

    def _has_enough(self, planned: PlannedBlock) -> bool:
        if (rule := planned.block.stop_at) is None:
            return False
        return self._given(planned) >= rule.min_trials and is_reached(
            self._plan.protocol, planned.block, self._link.status.conditions
        )

    def _score(self, planned: PlannedBlock, rows: Sequence[TrialRow]) -> None:
        block = planned.block
        given = sum(
            row.trial_type == block.count or (row.is_first and row.sequence == block.count) for row in rows
        )
        reported = None
        while self._link.present and not self._link.assume_yes:
            text = f"How many {block.count} stimuli did the participant count? Leave it empty if unknown."
            answer = (self._supervisor.ask(text, typed=True) or "").strip()
            if answer.isdecimal():
                reported = int(answer)
                self._link.tell_and_log(
                    f"The participant counted {reported} of {given}: {reported - given:+d}."
                )
            if answer.isdecimal() or not answer:
                break
            self._link.tell("Give the count in digits.")
        count = {"block": block.name, "stimulus": block.count, "given": given, "reported": reported}
        self._folder.update_soon(counts=[*self._folder.manifest.counts, count])

    def _hear(self, news: Report | AccountEntry) -> None:
        match news:
            case Begun():
                self._account.note_change()
                if news.label:
                    self._answers.hear_begun(news, len(self._log.rows) + len(self._begun))
                    self._side.announce(news.label.stimulus, news.planned)
                    self._begun.append(news)
            case Settled():
                self._account.note_change()
                if self._begun:
                    self._record(self._begun.popleft(), news)
            case Pressed(key, time):
                self._mark(f"button {key}", time)
                block = self._plan.blocks[min(self._number, len(self._plan.blocks) - 1)].block
                if block.response or (block.wait and key == block.wait.key):
                    self._answers.hear_press(news)
                elif self._begun and time >= self._begun[0].planned:
                    self._early_presses.append(news)  # its trial has no row until the stimulus ends
                else:
                    self._credit(news)
            case Ended():
                while self._begun:
                    self._record(self._begun.popleft(), None)

    def _credit(self, press: Pressed) -> None:
        row, time = self._log.last, press.time - self._zero
        if row and row.sent is not None and row.button is None and time >= row.sent:
            row.button, row.response_time = press.key, time - row.sent
            self._log.amend_last()

    def _record(self, begun: Begun, settled: Settled | None) -> None:
        self._steps.popleft()
        self._log.append(row := row_of(begun, settled, self._zero))
        self._mark(str(row.marker(len(self._log.rows))), row.onset + self._zero)
        while self._early_presses and not (
            self._begun and self._early_presses[0].time >= self._begun[0].planned
        ):
            self._credit(self._early_presses.pop(0))
        if row.sent is not None:
            self._link.show(onset_errors=(*self._link.status.onset_errors[-499:], row.sent - row.planned))
        if row.status == "mistimed":
            text = "A device or the computer stalled during a trial. It is marked mistimed, and not averaged."
            self._link.warn_once(text)
        self._show_progress()

    @property
    def _zero(self) -> float:
        """The time from which events.tsv counts."""
        return float(self._recording.recorder.origin - self.earlier)

    def _mark(self, text: str, time: float | None = None) -> None:
        self._recording.recorder.mark(text, self._clock.now() if time is None else time)

    def _show_progress(self, left: float | None = None) -> None:
        blocks = self._plan.blocks
        planned = blocks[self._number]
        if left is None:
            left = (
                planned.duration - self._steps[0].trial.onset
                if self._steps
                else planned.duration * (not planned.steps)
            )
        left += sum(later.duration for later in blocks[self._number + 1 :])
        place = planned.block.name, self._number + 1, len(blocks), self._given(planned), planned.size
        self._link.show(progress=BlockProgress(*place, left, self._dose_words(planned)))

    @staticmethod
    def _dose_words(planned: PlannedBlock) -> str:
        return "; ".join(f"{setting.dose} at {setting.dose.site}" for setting in planned.settings)
