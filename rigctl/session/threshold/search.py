"""The level of the next pulse, from the answers so far. No I/O."""

import math
import statistics
from enum import StrEnum

from rigctl.protocol.cues import round_down
from rigctl_analysis.measures import Psi, Staircase, fit_psychometric

_REVERSALS = 6
_AVERAGED = 4
_FEWEST_FOR_PSI = 30
_MOST_PULSES = 120
_SETTLED = 0.3  # the widest 95 % interval, as a share of the threshold


class Method(StrEnum):
    ASCENDING = "ascending"
    STAIRCASE = "staircase"
    PSI = "psi"


class Search:
    """Never goes more than `step` above its strongest pulse. `grain` is the stimulator's finest change.

    Ascending ends at the first level that is reported `confirmations` times running. A staircase averages
    the last four of its six reversals. Psi ascends to the first report, never goes beyond twice that or
    `highest`, and ends when its psychometric function is settled.
    """

    def __init__(
        self,
        method: Method,
        start: float,
        step: float,
        grain: float,
        confirmations: int = 2,
        highest: float = math.inf,
    ) -> None:
        self._method, self._step, self._grain, self._confirmations = method, step, grain, confirmations
        self._highest = highest
        self._levels: list[float] = []
        self._answers: list[bool] = []
        self._staircase = Staircase(start, step, grain)
        self._psi: Psi | None = None
        self.level = self._staircase.level
        self.threshold: float | None = None
        self.is_below_reach = False  # the weakest pulse that the stimulator gives was reported

    @property
    def exhausted(self) -> bool:
        return len(self._answers) >= _MOST_PULSES

    def answer(self, reported: bool) -> None:
        self._levels.append(self.level)
        self._answers.append(reported)
        if self._method is Method.STAIRCASE:
            self._climb_or_descend(reported)
        elif self._psi:
            self._home_in(self._psi, reported)
        elif not reported:
            self.level = round_down(self.level + self._step, self._grain)
        elif self._answers[-self._confirmations :] == [True] * self._confirmations:
            if self._method is Method.PSI:
                self._psi = Psi(self.level, self._step, self._grain, min(2 * self.level, self._highest))
                for level, earlier in zip(self._levels, self._answers, strict=True):
                    self._psi.answer(level, earlier)
                self.level = self._psi.level
            else:
                self.threshold = self.level

    def _climb_or_descend(self, reported: bool) -> None:
        self._staircase.answer(self.level, reported)
        if len(reversals := self._staircase.reversals) >= _REVERSALS:
            self.threshold = round_down(statistics.mean(reversals[-_AVERAGED:]), self._grain)
        elif reported and self.level <= self._grain:
            self.is_below_reach = True
        else:
            self.level = self._staircase.level

    def _home_in(self, psi: Psi, reported: bool) -> None:
        psi.answer(self.level, reported)
        fit = fit_psychometric(self._levels, self._answers) if len(self._answers) >= _FEWEST_FOR_PSI else None
        if fit and fit.high - fit.low <= max(_SETTLED * fit.threshold, 2 * self._grain):
            self.threshold = round_down(fit.threshold + self._grain / 2, self._grain)
        self.level = psi.level
