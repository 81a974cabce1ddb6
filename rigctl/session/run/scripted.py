"""Takes a session through the trials that a user's own script asks for."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rigctl import system
from rigctl.errors import Refusal, Stopped
from rigctl.protocol.plan import Plan, PlannedBlock, PlannedTrial
from rigctl.protocol.reading.spelling import nearest
from rigctl.protocol.schedule import Trial
from rigctl.protocol.timing import courses_of
from rigctl.stimulation.account import AccountEntry, Begun, Settled
from rigctl.stimulation.messages import Give, Opened, Refused, Report

from ..control.messages import BlockProgress
from ..control.states import Action, Phase
from .conductor import LEAVING, Conductor
from .request import label_of


class Wanted(NamedTuple):
    name: str
    time: float | None


class StartBlock(NamedTuple):
    name: str


class End(NamedTuple):
    fault: str | None


Request = Wanted | StartBlock | End


class Delivery(NamedTuple):
    """What became of a stimulus that a script asked for.

    `onset` is when it reached the skin, in seconds on `time.perf_counter()`. `status` is "delivered", or
    "mistimed" after a stall, or "cut" by a pause. Only delivered trials are averaged. With "paused"
    nothing was given, because the session was paused at the time asked for, and `onset` is NaN.
    """

    onset: float
    status: str


def with_every_trial(plan: Plan) -> Plan:
    """A short block may have drawn none of a rare stimulus, which the script can still ask for."""
    blocks = []
    for planned in plan.blocks:
        drawn, steps = {step.trial.name for step in planned.steps}, list(planned.steps)
        lacking = [name for name in planned.block.mix if name not in drawn] if steps else []
        for number, name in enumerate(lacking, planned.size + 1):
            sequence = name if name in plan.protocol.sequences else None
            course = zip(
                plan.protocol.steps_of(name),
                courses_of(plan.protocol, plan.rig, name, plan.cues)[0],
                strict=True,
            )
            for place, (step, (offset, cue)) in enumerate(course, 1):
                onset, block = planned.duration + offset, planned.block.name
                trial = Trial(
                    block=block,
                    number=number,
                    onset=onset,
                    stimulus=step.stimulus,
                    code=cue.code,
                    sequence=sequence,
                    step=place,
                )
                steps.append(PlannedTrial(trial, cue))
        blocks.append(replace(planned, steps=tuple(steps)))
    return replace(plan, blocks=tuple(blocks))


def first_block(plan: Plan, name: str | None) -> int:
    """The number, from 0, of the first block with stimuli that has this name, or any."""
    numbers = {
        planned.block.name: n for n, planned in reversed(list(enumerate(plan.blocks))) if planned.steps
    }
    if not numbers:
        raise Refusal(
            f"{plan.protocol.file} has no block with stimuli. Add one whose mix lists what you give."
        )
    if name is not None and name not in numbers:
        raise Refusal(f'{plan.protocol.file} has no block "{name}" with stimuli. {nearest(name, numbers)}')
    number = min(numbers.values()) if name is None else numbers[name]
    block = plan.blocks[number].block
    if key := next((key for key in ("wait", "adapt", "stop_at") if getattr(block, key)), None):
        raise Refusal(f"Block {block.name} has {key}, and here your script decides on each trial. Remove it.")
    return number


class ScriptedConductor(Conductor):
    """Every request of the script gets one answer: a `Delivery`, None once a block is armed, or a refusal."""

    def __init__(self, script: system.Pipe, first: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._script = script
        self._next_block: int | None = first
        self._request: Request | None = StartBlock("")  # the one that is not yet answered
        self._is_open = self._is_leaving = False
        self._trials = 0  # of this block
        self._seen: Counter[str] = Counter()
        self._courses: dict[str, Iterator[Sequence[PlannedTrial]]] = {}
        self._fates: list[Settled] = []
        self._supervisor.watchers.append(self._serve)

    @property
    def is_done(self) -> bool:
        return True  # there is no plan to resume

    def conduct(self, block: int = 0, trial: int = 0) -> None:
        while (number := self._next_block) is not None:
            self._number, self._next_block, planned = number, None, self._plan.blocks[number]
            self._is_leaving, self._trials, self._courses = False, 0, _in_turn(planned)
            self._show_progress()
            if self._introduce(planned) or self._perform(planned):
                raise Stopped("the operator left the block, and only the script can choose another")

    def _stimulate(self, planned: PlannedBlock) -> Action | None:
        def interrupted() -> bool:
            return self._is_leaving or self._link.action in (Action.PAUSE, *LEAVING) or bool(self._obstacle())

        while True:
            if not interrupted():
                self._run(planned, interrupted)
            action = self._link.take_action()
            if action is Action.PAUSE or (action not in LEAVING and not self._is_leaving):
                action = self._pause(planned, by_operator=action is Action.PAUSE)
            if action in LEAVING or self._is_leaving:
                return action if action in LEAVING else None

    def _deliver(self, planned: PlannedBlock, interrupted: Callable[[], bool]) -> None:
        cues = [(0.0, cue) for cue in dict.fromkeys(step.cue for step in planned.steps)]
        try:
            self._supervisor.run(cues, unless=interrupted, is_open=True)
        finally:
            self._is_open = False
        self._steps.clear()  # a trial that had not begun is asked for again

    def _pause_is_over(self) -> bool:
        return self._is_leaving and self._next_block is None

    def _serve(self) -> None:
        try:
            if self._request is None and self._script.poll():
                self._take(self._script.recv())
            elif self._request and not isinstance(self._request, End) and self._script.poll():
                raise EOFError  # it sends nothing while it waits, so it has hung up
        except (EOFError, OSError):
            raise Stopped("the script ended without closing its session") from None
        if isinstance(self._request, Wanted) and self._is_open and not self._steps:
            self._give(self._request)

    def _take(self, request: Request) -> None:
        self._request = request
        try:
            match request:
                case End(str(fault)):
                    raise Stopped(fault)
                case End():
                    self._is_leaving = True
                case StartBlock(name):
                    self._next_block, self._is_leaving = first_block(self._plan, name), True
                case Wanted(name) if name not in self._courses:
                    block = self._plan.blocks[self._number].block.name
                    raise Refusal(f'Block {block} has no "{name}" in its mix. {nearest(name, self._courses)}')
        except Refusal as refusal:
            self._answer(refusal)

    def _give(self, wanted: Wanted) -> None:
        if self._link.status.phase is not Phase.RUNNING or self._link.action:
            return
        course, seen = next(self._courses[wanted.name]), self._seen.copy()
        for trial, cue in course:
            doses = self._plan.cues[trial.stimulus].doses
            if (
                self._plan.protocol.stimuli[trial.stimulus].polarity == "alternating"
                and seen[trial.stimulus] % 2
            ):
                doses = tuple(dose.flipped() for dose in doses)
            seen[trial.stimulus] += 1
            self._steps.append(
                PlannedTrial(replace(trial, number=self._trials + 1), replace(cue, doses=doses))
            )
        steps = tuple((round(step.trial.onset - course[0].trial.onset, 6), step.cue) for step in self._steps)
        labels = tuple(label_of(step, self._number + 1) for step in self._steps)
        self._fates = []
        self._supervisor.pass_on(Give(steps, labels, wanted.time))

    def _hear(self, news: Report | AccountEntry) -> None:
        super()._hear(news)
        match news:
            case Opened():
                self._is_open = True
                if isinstance(self._request, StartBlock) and not self._is_leaving:
                    self._answer(None)
                elif isinstance(self._request, Wanted) and self._request.time is not None:
                    self._answer(Delivery(math.nan, "paused"))
            case Refused(why) if isinstance(self._request, Wanted):
                self._steps.clear()
                self._link.log(f"refused: {self._request.name}: {why}")
                self._answer(Refusal(f"{self._request.name}: {why} It was not given."))

    def _record(self, begun: Begun, settled: Settled | None) -> None:
        assert begun.label
        self._trials = begun.label.trial
        self._seen[begun.label.stimulus] += 1
        super()._record(begun, settled)
        if settled and settled.status != "unconfirmed":  # or else the session ends, and says why
            self._fates.append(settled)
            if not self._steps and len(self._fates) == begun.label.step:
                flaws = (fate.status for fate in self._fates if fate.status != "delivered")
                self._answer(Delivery(self._fates[0].sent, next(flaws, "delivered")))

    def _answer(self, answer: Delivery | Refusal | None) -> None:
        self._request = None
        try:
            self._script.send(answer)
        except OSError:
            self._link.log("the script has gone")  # which the next turn hears

    def _given(self, planned: PlannedBlock) -> int:
        return self._trials

    def _first_row(self, planned: PlannedBlock) -> int:
        return len(self._log.rows)

    def _may_repeat(self, planned: PlannedBlock) -> bool:
        return True  # which ends the session

    def _show_progress(self, left: float | None = None) -> None:
        planned, trials = self._plan.blocks[self._number], self._trials
        place = self._number + 1, len(self._plan.blocks), trials, max(planned.size, trials)
        left = planned.duration * max(1 - trials / planned.size, 0.0)
        self._link.show(progress=BlockProgress(planned.block.name, *place, left, self._dose_words(planned)))


def _in_turn(planned: PlannedBlock) -> dict[str, Iterator[Sequence[PlannedTrial]]]:
    """The block's planned trials of each name in turn, so that a sequence's delays are drawn as usual."""
    courses: dict[str, list[Sequence[PlannedTrial]]] = {}
    for _, steps in itertools.groupby(planned.steps, key=lambda step: step.trial.number):
        course = tuple(steps)
        courses.setdefault(course[0].trial.name, []).append(course)
    return {name: itertools.cycle(own) for name, own in courses.items()}
