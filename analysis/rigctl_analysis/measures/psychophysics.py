"""Psychometric functions, and the methods that choose each level from the answers so far."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array

LAPSES = 0.03  # the share of clear stimuli that are missed
_GUESSES = 0.03  # the share of absent ones that are reported, until catch trials say otherwise
_REVERSALS_AT_FULL_STEP = 2
_FEWEST_ANSWERS = 10


def chance_of_report(level: Array, threshold: Array | float, width: Array | float, guesses: float) -> Array:
    """A logistic function, which is halfway up at `threshold` and 73 % of the way one `width` above."""
    return np.asarray(guesses + (1 - guesses - LAPSES) * special.expit((level - threshold) / width))


class Psychometric(NamedTuple):
    threshold: float
    low: float  # of its 95 % credible interval
    high: float
    width: float
    guesses: float


class _Posterior:
    """Over thresholds from zero to `top`, and widths that are shares of them."""

    def __init__(self, top: float, points: int, guesses: float) -> None:
        self.thresholds = np.linspace(top / points, top, points)[:, None]
        self.widths, self._guesses = self.thresholds * np.geomspace(0.01, 0.5, 12), guesses
        self._logarithm = np.zeros(self.widths.shape)

    def chances(self, levels: Array) -> Array:
        return chance_of_report(levels[..., None, None], self.thresholds, self.widths, self._guesses)

    def add(self, level: float, reported: bool) -> None:
        chances = self.chances(np.array(level))
        self._logarithm += np.log(chances if reported else 1 - chances)

    @property
    def weights(self) -> Array:
        return np.asarray(special.softmax(self._logarithm))

    def summary(self) -> Psychometric:
        weights, grid = self.weights, self.thresholds[:, 0]
        below = np.append(0.0, np.cumsum(weights.sum(axis=1)))
        low, median, high = np.interp([0.025, 0.5, 0.975], below, np.append(0.0, grid) + grid[0] / 2)
        width = np.exp((weights * np.log(self.widths)).sum())
        return Psychometric(float(median), float(low), float(high), float(width), self._guesses)


def fit_psychometric(
    levels: Sequence[float], reports: Sequence[bool], catch_reports: Sequence[bool] = ()
) -> Psychometric | None:
    """None unless the levels that were given show where the threshold lies."""
    if len(levels) < _FEWEST_ANSWERS or len(set(levels)) < 2 or len(set(reports)) < 2:
        return None
    guesses = (sum(catch_reports) + 10 * _GUESSES) / (len(catch_reports) + 10)
    if guesses > 0.5:
        return None
    posterior = _Posterior(2 * max(levels), 600, guesses)
    for level, reported in zip(levels, reports, strict=True):
        posterior.add(level, reported)
    fit = posterior.summary()
    return fit if min(levels) <= fit.threshold <= max(levels) else None


def sensitivity(hits: int, targets: int, false_alarms: int, others: int) -> float:
    """d-prime, with half a trial added to each count so that it is always finite (Hautus 1995)."""
    return float(
        special.ndtri((hits + 0.5) / (targets + 1)) - special.ndtri((false_alarms + 0.5) / (others + 1))
    )


def on_grain(level: float, grain: float) -> float:
    """The stimulator's highest setting that is not above `level`, or else its lowest."""
    return round(max(math.floor(level / grain + 1e-9), 1) * grain, 12)


class Staircase:
    """Up after a miss, and down after `down` reports in a row. Its step halves after two reversals."""

    def __init__(
        self, start: float, step: float, grain: float, highest: float = math.inf, down: int = 1
    ) -> None:
        self._step, self._grain, self._highest, self._down = step, grain, highest, down
        self._direction = self._reports = 0
        self.reversals: list[float] = []
        self.level = on_grain(start, grain)

    def answer(self, level: float, reported: bool) -> None:
        """`level` is the one that was given."""
        self._reports = self._reports + 1 if reported else 0
        if self._reports % self._down:
            return
        direction = -1 if reported else 1
        if direction == -self._direction:
            self.reversals.append(level)
        self._direction = direction
        step = self._step / 2 if len(self.reversals) >= _REVERSALS_AT_FULL_STEP else self._step
        self.level = on_grain(
            min(level + direction * on_grain(step, self._grain), self._highest), self._grain
        )


class Psi:
    """Gives the level whose answer will tell most (Kontsevich and Tyler 1999).

    No level is more than `step` above the strongest so far.
    """

    def __init__(self, start: float, step: float, grain: float, highest: float) -> None:
        self._step, self._grain, self._highest = on_grain(step, grain), grain, highest
        self._posterior = _Posterior(highest, 100, _GUESSES)
        self.level = on_grain(start, grain)
        self._strongest = 0.0

    def answer(self, level: float, reported: bool) -> None:
        self._posterior.add(level, reported)
        self._strongest = max(self._strongest, level)
        reach = min(self._strongest + self._step, self._highest)
        levels = np.unique([on_grain(each, self._grain) for each in np.linspace(0, reach, 40)])
        chances, weights = self._posterior.chances(levels), self._posterior.weights
        information = _entropy((chances * weights).sum(axis=(1, 2))) - (_entropy(chances) * weights).sum(
            axis=(1, 2)
        )
        self.level = float(levels[information.argmax()])


def _entropy(chance: Array) -> Array:
    return np.asarray(special.entr(chance) + special.entr(1 - chance))
