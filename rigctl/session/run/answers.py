"""Scores the participant's answer to each trial, and lets an adaptive block choose its next current."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from rigctl.pipeline.paradigms.behaviour import reports_of, score
from rigctl.protocol.block import Block
from rigctl.protocol.plan import Plan, adaptive_grain
from rigctl.protocol.task import NO_ANSWER
from rigctl.stimulation.account import Begun
from rigctl.stimulation.messages import Adapted, Pressed
from rigctl.storage.trial_log import TrialLog, TrialRow
from rigctl_analysis.measures import Psi, Staircase

from ..control.lab import Task
from ..control.supervisor import Supervisor

_HEARING = 0.1  # how long after a press the session may learn of it
_MOST_UNANSWERED = 8  # targets in a row


class _Question(NamedTuple):
    first: int  # the trial's rows in the log
    stop: int
    anchor: int  # the row from which the window counts


class Answers:
    """The first press of an answer's key within the window counts. `zero` gives the log's time zero."""

    def __init__(
        self,
        plan: Plan,
        supervisor: Supervisor,
        log: TrialLog,
        mark: Callable[[str], None],
        zero: Callable[[], float],
    ) -> None:
        self._plan, self._supervisor, self._log, self._mark, self._zero = plan, supervisor, log, mark, zero
        self._block: Block | None = None
        self._first_row = self._silent = 0
        self._open: deque[_Question] = deque()
        self._presses: deque[Pressed] = deque(maxlen=64)
        self._method: Staircase | Psi | None = None
        self._began = 0.0

    @property
    def are_awaited(self) -> bool:
        return bool(self._open)

    @property
    def adapted(self) -> Adapted | None:
        if self._block and self._block.adapt and self._method:
            (armed,) = self._plan.cues[name := self._block.adapt.stimulus].doses
            return Adapted(name, min(self._method.level, armed.current))  # rounding may pass it by a hair
        return None

    def begin(self, block: Block, first_row: int) -> None:
        """The rows from `first_row` on are of this block, if it is being resumed."""
        self._block, self._first_row, self._method, self._silent = block, first_row, None, 0
        self._supervisor.link.show(answers=None)
        if adapt := block.adapt:
            (dose,) = self._plan.cues[adapt.stimulus].doses
            start, step = adapt.start or dose.current / 2, adapt.step or dose.current / 10
            scale = start, step, adaptive_grain(self._plan.rig, dose.site), dose.current
            self._method = Psi(*scale) if adapt.method == "psi" else Staircase(*scale, adapt.down)
            self._learn(self._log.rows[first_row:])

    def hear_begun(self, begun: Begun, row: int) -> None:
        block, label = self._block, begun.label
        if not (block and block.response and label):
            return
        name, protocol = label.sequence or label.stimulus, self._plan.protocol
        steps, first = len(protocol.steps_of(name)), row - label.step + 1
        self._began = begun.planned if label.step == 1 else self._began
        if label.step == (block.response.step or steps):
            self._open.append(_Question(first, first + steps, row))
            task = Task(block.response, self._began, begun.planned, protocol.is_target(block, name))
            self._supervisor.lab.participant_was_asked(task)

    def hear_press(self, press: Pressed) -> None:
        self._presses.append(press)

    def review(self) -> None:
        """At every turn of the session."""
        while self._open and self._open[0].stop <= len(self._log.rows) and self._decide(self._open[0]):
            self._open.popleft()

    def _decide(self, question: _Question) -> bool:
        response = self._block and self._block.response
        assert response
        anchor, rows = self._log.rows[question.anchor], self._log.rows[question.first : question.stop]
        if anchor.sent is None or anchor.status == "cut":
            return True
        onset, (early, late) = anchor.sent + self._zero(), response.window
        valid = (p for p in self._presses if response.answer_of(p.key) and early <= p.time - onset <= late)
        press = min(valid, key=lambda press: press.time, default=None)
        if press is None and self._supervisor.lab.clock.now() < onset + late + _HEARING:
            return False
        for row in rows:
            row.response = response.answer_of(press.key) if press else NO_ANSWER
        if press:
            anchor.button, anchor.response_time = press.key, press.time - onset
        self._log.amend_from(question.first)
        self._mark(str(rows[0].answer_marker(question.first + 1)))
        self._learn(rows)
        if adapted := self.adapted:
            self._supervisor.pass_on(adapted)
        self._show(rows[0])
        return True

    def _learn(self, rows: list[TrialRow]) -> None:
        if self._block and self._block.adapt and self._method:
            for current, is_felt in reports_of(self._block, self._block.adapt.stimulus, rows):
                self._method.answer(current / 1e3, is_felt)

    def _show(self, last: TrialRow) -> None:
        assert self._block
        assert self._block.response
        link, protocol = self._supervisor.link, self._plan.protocol
        tally = score(protocol, self._block, self._log.rows[self._first_row :])
        link.show(answers=tally | {"next_mA": self._method.level * 1e3 if self._method else None})
        is_due = len(self._block.response.keys) > 1 or protocol.is_target(self._block, last.name)
        self._silent = self._silent + is_due if last.response == NO_ANSWER else 0
        if self._silent >= _MOST_UNANSWERED:
            link.warn_once(
                f"The participant has not answered {_MOST_UNANSWERED} trials in a row in block "
                f"{self._block.name}. Check the buttons, and that the stimulus can be felt."
            )
