import numpy as np
import pytest
from scipy import stats

from rigctl_analysis.forward.sphere import Sphere
from rigctl_analysis.inverse.seeding import SeedSource, mean_seed, seeded
from rigctl_analysis.inverse.source_model import Source, Step
from rigctl_analysis.measures import decay_scores
from rigctl_analysis.stats import bca_band, holm, paired_test, repeated_measures, t_band, tau_interval
from tests.analysis import counted

# Student's sleep data.
SLEEP = np.array(
    [
        [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0],
        [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4],
    ]
)


def test_the_paired_test_gives_what_r_gives():
    test = paired_test(*SLEEP, 0.95)
    assert test[:6] == pytest.approx((-1.58, -2.4598858, -0.7001142, -4.0621, 9, 0.002833), rel=2e-4)


def test_the_band_is_the_t_interval_that_r_gives():
    differences = (SLEEP[0] - SLEEP[1])[:, None]
    assert t_band(differences, 0.95)[:, 0] == pytest.approx((-2.4598858, -0.7001142))


def test_the_intervals_of_tau_hold_it_as_often_as_they_say():
    *held, _ = counted.tau_counts(people=6, cohorts=100, seed=0)
    assert held == pytest.approx([0.9] * 3, abs=0.07)


def test_tau_is_bounded_only_where_the_data_bound_it():
    noise = np.random.default_rng(0).normal(0, 0.1, (8, 12))
    noise -= noise.mean(axis=0)

    def interval(course):
        return tau_interval(decay_scores(counted.MINUTES, course + noise, np.ones(12)), 0.9)

    assert interval(5 + 10 * np.exp(-counted.MINUTES / 3)) == pytest.approx((3, 3), rel=0.08)
    low, high = interval(20 - counted.MINUTES / 4)
    assert (low > 10, high) == (True, None)


def test_the_band_follows_efrons_formula_on_skewed_data():
    rng = np.random.default_rng(0)
    values = rng.exponential(size=10) ** 2
    means, deviations = rng.choice(values, (200_000, 10)).mean(axis=1), values - values.mean()
    bias = stats.norm.ppf((means < values.mean()).mean())
    acceleration = (deviations**3).sum() / 6 / (deviations**2).sum() ** 1.5
    z = bias + stats.norm.ppf([0.05, 0.95])
    expected = np.quantile(means, stats.norm.cdf(bias + z / (1 - acceleration * z)))
    band = bca_band(np.column_stack([values, np.zeros(10)]), 0.9, 20_000)
    assert band[:, 0] == pytest.approx(expected, rel=0.04)
    assert band[:, 0] != pytest.approx(np.quantile(means, [0.05, 0.95]), rel=0.08)
    assert band[:, 1].tolist() == [0, 0]


def test_the_band_of_few_participants_does_not_turn_on_rounding():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4, 200))
    nudged = values * (1 + 1e-13 * rng.normal(size=values.shape))
    assert bca_band(nudged, 0.9, 200) == pytest.approx(bca_band(values, 0.9, 200), abs=1e-5)


def test_each_effect_of_two_levels_is_a_squared_t_test():
    values = np.random.default_rng(1).normal(size=(9, 2, 2)) + np.array([[1, 0], [0, 0]])
    signs = {
        "task": [[1, 1], [-1, -1]],
        "stimulus": [[1, -1], [1, -1]],
        "task × stimulus": [[1, -1], [-1, 1]],
    }
    effects = {effect.effect: effect for effect in repeated_measures(values, ["task", "stimulus"])}
    for name, sign in signs.items():
        test = stats.ttest_1samp((values * sign).sum(axis=(1, 2)), 0)
        assert effects[name][1:] == pytest.approx((test.statistic**2, 1, 8, 1, test.pvalue))


def test_sphericity_is_that_of_the_double_centred_covariance():
    values = np.random.default_rng(2).normal(size=(12, 4)) * [1, 1, 2, 6]
    centring = np.eye(4) - 1 / 4
    spectrum = np.linalg.eigvalsh(centring @ np.cov(values.T) @ centring)
    (effect,) = repeated_measures(values, ["condition"])
    assert effect.epsilon == pytest.approx(spectrum.sum() ** 2 / (3 * (spectrum**2).sum()))


def test_holm_steps_down():
    assert holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])
    assert holm([0.6, np.nan, 0.01]) == pytest.approx([1, 1, 0.03])
    assert holm([]) == []


def test_the_mean_landmark_ignores_a_stray_fit_and_a_reversed_axis():
    up = np.array([[0.0, 0.0, 1.0]])
    fits = [(0.4, up), (0.5, up), (0.45, -up), (-0.5, up)]
    mean = mean_seed([SeedSource(np.array([x, 0, 0.3]), axes) for x, axes in fits])
    assert (*mean.place, *mean.axes[0], mean.fits) == pytest.approx((0.45, 0, 0.3, 0, 0, 1, 3))


def test_a_seed_scales_with_the_head():
    steps = [Step(window=(0.06, 0.1), fit={"SI": Source(side="left"), "SII": Source(side="right")})]
    small = Sphere((0.0, 0.01, 0.04), 0.07, "test", approximate=False)
    (step,) = seeded(steps, {"SII": SeedSource(np.array([0.5, 0, 0.2]), np.eye(3)[:1])}, small, np.asarray)
    assert step.fit["SII"].position == pytest.approx((0.035, 0.01, 0.054))
    assert step.fit["SI"] == Source(side="left")
