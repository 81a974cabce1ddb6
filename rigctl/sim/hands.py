"""The virtual participant's presses: answers to a task, and those that start a trial."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from rigctl.protocol.block import Block
from rigctl.session.control.lab import Task

FALSE_ALARMS = 0.04
# An ex-Gaussian, in seconds. To say no takes longer.
RESPONSE_TIME, SPREAD, TAIL, NO_IS_SLOWER = 0.38, 0.04, 0.08, 0.12
_DECIDING = 0.15
_EARLY = 0.05  # by which a sensation may precede its planned time
_DAWDLING = (0.05, 0.5)


class Hands:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._tasks: deque[Task] = deque()
        self._block: Block | None = None
        self._next_start = math.inf
        self._noticed: deque[float] = deque(maxlen=64)

    def instruct(self, block: Block) -> None:
        self._block, self._next_start = block, -math.inf if block.wait else math.inf

    def ask(self, task: Task) -> None:
        self._tasks.append(task)

    def notice(self, time: float) -> None:
        self._noticed.append(time)

    def presses(self, now: float) -> Iterator[tuple[int, float]]:
        """Each key with its time, which is now or soon."""
        if self._block and self._block.wait and now >= self._next_start:
            self._next_start = now + self._block.interval[1] + self._rng.uniform(*_DAWDLING)
            yield self._block.wait.key, now
        while self._tasks and now >= self._tasks[0].onset + _DECIDING:
            task = self._tasks.popleft()
            is_felt = any(task.began - _EARLY <= time <= now for time in self._noticed)
            says_yes = (is_felt and task.is_target) or self._rng.random() < FALSE_ALARMS
            keys, yes = task.response.keys, task.response.yes
            choices = [key for name, key in keys.items() if yes is None or (name == yes) == says_yes]
            delay = self._rng.normal(
                RESPONSE_TIME + NO_IS_SLOWER * (not says_yes), SPREAD
            ) + self._rng.exponential(TAIL)
            if choices:
                yield int(self._rng.choice(choices)), max(task.onset + delay, now)
