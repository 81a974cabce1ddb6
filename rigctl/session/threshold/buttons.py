"""Lets the participant report each pulse by a button, with catch trials among the pulses."""

import random
from collections.abc import Callable

from rigctl.errors import Failure
from rigctl.protocol.block import Block
from rigctl.protocol.task import Response
from rigctl.stimulation.account import AccountEntry, Settled
from rigctl.stimulation.messages import Pressed, Report

from ..control.lab import Task
from ..control.supervisor import Supervisor

_WINDOW = (0.1, 1.5)
_FOREPERIOD = (0.5, 2.0)  # drawn anew, so that the moment cannot be guessed
_CATCH_SHARE = 0.2
_MOST_FALSE_ALARMS, _FALSE_ALARM_SHARE = 2, 0.3  # a search ends beyond both


class ButtonReports:
    def __init__(self, supervisor: Supervisor, key: int) -> None:
        self._supervisor, self._key = supervisor, key
        self._response = Response.model_construct(keys={"yes": key}, window=_WINDOW)
        self._rng = random.Random(0 if supervisor.lab.simulated else None)
        self._presses: list[float] = []
        self._sent = 0.0
        self.catches = self.false_alarms = 0
        supervisor.listeners.append(self._hear)
        supervisor.lab.participant_was_told(Block.model_construct(name="threshold", response=self._response))

    def is_felt(self, give: Callable[[float], object]) -> bool:
        """`give` delivers the pulse after a lead. A catch trial may come first."""
        supervisor = self._supervisor
        while self._rng.random() < _CATCH_SHARE:
            supervisor.sleep(self._rng.uniform(*_FOREPERIOD))
            self.catches += 1
            self.false_alarms += self._is_pressed(supervisor.lab.clock.now(), is_target=False)
            if self.false_alarms > max(_MOST_FALSE_ALARMS, _FALSE_ALARM_SHARE * self.catches):
                raise Failure(
                    f"the participant pressed in {self.false_alarms} of {self.catches} trials without a "
                    "pulse. Ask them to press only when they are sure, and search again"
                )
        give(self._rng.uniform(*_FOREPERIOD))
        return self._is_pressed(self._sent, is_target=True)

    def _is_pressed(self, onset: float, *, is_target: bool) -> bool:
        supervisor = self._supervisor
        supervisor.lab.participant_was_asked(Task(self._response, onset, onset, is_target))
        supervisor.wait(lambda: supervisor.lab.clock.now() > onset + _WINDOW[1] + 0.1)
        return any(_WINDOW[0] <= time - onset <= _WINDOW[1] for time in self._presses)

    def _hear(self, news: Report | AccountEntry) -> None:
        if isinstance(news, Pressed) and news.key == self._key:
            self._presses.append(news.time)
        elif isinstance(news, Settled):
            self._sent = news.sent
