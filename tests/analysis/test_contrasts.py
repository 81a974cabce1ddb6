import numpy as np
import pytest
from scipy.optimize import curve_fit

from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.measures.contrasts import effective_trials, weighted_sum
from rigctl_analysis.measures.habituation import decay_scores, fit_decay

MINUTES = np.arange(12) + 0.5
EVEN = np.ones(12)


def exponential(times, initial, final, tau):
    return final + (initial - final) * np.exp(-times / tau)


def test_effective_trials_predict_the_noise_of_a_sum():
    rng, trials, weights = np.random.default_rng(1), {"a": 10, "b": 40, "ab": 25}, {"a": 1, "b": 1, "ab": -1}
    averages = {name: rng.normal(size=(count, 20_000)).mean(axis=0) for name, count in trials.items()}
    assert 1 / weighted_sum(weights, averages).var() == pytest.approx(
        effective_trials(weights, trials), rel=0.03
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_decay_is_the_least_squares_fit_that_scipy_finds(sign):
    rng = np.random.default_rng(2)
    trials = rng.integers(20, 60, 12).astype(float)
    values = sign * exponential(MINUTES, 20.5, 7.0, 2.1) + rng.normal(size=12) * 3 / trials**0.5
    expected, _ = curve_fit(exponential, MINUTES, values, (sign * 20, sign * 7, 2), sigma=trials**-0.5)
    decay = fit_decay(MINUTES, values, trials)
    assert decay[:3] == pytest.approx(expected, rel=1e-3)
    assert decay.determined
    taus, (scores,), best = decay_scores(MINUTES, values[None], trials)
    assert taus[best] == pytest.approx(expected[2], rel=0.02)
    assert scores[best - 1] * scores[best + 1] < 0


def test_a_straight_decline_does_not_end_below_zero():
    decay = fit_decay(MINUTES, 16 - MINUTES, EVEN)
    assert decay.final == 0
    assert decay.tau > 6


def test_noise_seldom_determines_a_decay():
    rng = np.random.default_rng(3)
    assert sum(fit_decay(MINUTES, rng.normal(15, 1, 12), EVEN).determined for _ in range(200)) <= 10


def test_three_bins_are_too_few():
    with pytest.raises(AnalysisError, match="4 bins"):
        fit_decay(MINUTES[:3], EVEN[:3], EVEN[:3])
