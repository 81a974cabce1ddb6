"""The level of the next pulse, from the answers so far. No I/O."""

import statistics
from enum import StrEnum

from rigctl.protocol.cues import round_down

_REVERSALS = 6
_AVERAGED = 4
_MOST_PULSES = 120


class Method(StrEnum):
    ASCENDING = "ascending"
    STAIRCASE = "staircase"


class Search:
    """Never rises by more than `step`. `grain` is the finest change that the stimulator can make.

    Ascending ends at the first level that is reported `confirmations` times running. A staircase goes down
    after a report and up after none, halves its step after two reversals, and averages its last four.
    """

    def __init__(
        self, method: Method, start: float, step: float, grain: float, confirmations: int = 2
    ) -> None:
        self._method, self._step, self._grain, self._confirmations = method, step, grain, confirmations
        self._answers: list[bool] = []
        self._reversals: list[float] = []
        self.level = max(round_down(start, grain), grain)
        self.threshold: float | None = None
        self.is_below_reach = False  # the weakest pulse that the stimulator gives was reported

    @property
    def exhausted(self) -> bool:
        return len(self._answers) >= _MOST_PULSES

    def answer(self, reported: bool) -> None:
        if self._answers and reported != self._answers[-1]:
            self._reversals.append(self.level)
        self._answers.append(reported)
        if self._method is Method.STAIRCASE:
            self._climb_or_descend(reported)
        elif not reported:
            self._move(self._step)
        elif self._answers[-self._confirmations :] == [True] * self._confirmations:
            self.threshold = self.level

    def _climb_or_descend(self, reported: bool) -> None:
        if len(self._reversals) >= _REVERSALS:
            self.threshold = round_down(statistics.mean(self._reversals[-_AVERAGED:]), self._grain)
        elif reported and self.level <= self._grain:
            self.is_below_reach = True
        else:
            step = self._step / 2 if len(self._reversals) >= 2 else self._step
            self._move(max(round_down(step, self._grain), self._grain) * (-1 if reported else 1))

    def _move(self, change: float) -> None:
        self.level = max(round_down(self.level + change, self._grain), self._grain)
