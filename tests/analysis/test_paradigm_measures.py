"""Psychophysics, steady states, rhythms and clusters, against closed forms, MNE and counting."""

import mne
import numpy as np
import pytest
from scipy import special

from rigctl_analysis.clusters import ClusterTest
from rigctl_analysis.measures import (
    Psi,
    RhythmSums,
    Staircase,
    fit_psychometric,
    fourier_weights,
    neighbouring_power,
    sensitivity,
)


def observer(rng, threshold, width=0.15):
    return lambda level: bool(rng.random() < 0.03 + 0.95 * special.expit((level - threshold) / width))


def run(method, answer, trials):
    levels, reports = [], []
    for _ in range(trials):
        levels.append(method.level)
        reports.append(answer(method.level))
        method.answer(levels[-1], reports[-1])
    return np.array(levels), reports


@pytest.mark.parametrize(("down", "share"), [(1, 0.5), (2, 0.707), (3, 0.794)])
def test_a_staircase_settles_where_levitt_says(down, share):
    _, reports = run(Staircase(1, 0.1, 0.01, 5, down), observer(np.random.default_rng(0), 2.3), 4000)
    assert np.mean(reports[200:]) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("method", [Staircase, Psi])
@pytest.mark.parametrize("answer", [False, True])
def test_no_answers_take_a_level_beyond_its_bounds_or_up_in_a_leap(method, answer):
    levels, _ = run(method(1, 0.3, 0.02, 4.01), lambda _: answer, 40)
    assert 0.02 <= levels.min() <= levels.max() <= 4.01
    assert (levels[1:] - np.maximum.accumulate(levels)[:-1]).max() <= 0.3 + 1e-9


@pytest.mark.parametrize("method", [Staircase, Psi])
def test_the_thresholds_interval_holds_the_truth_as_often_as_it_says(method):
    rng, held = np.random.default_rng(1), []
    for threshold in rng.uniform(1.8, 2.8, 40):
        levels, reports = run(method(2, 0.4, 0.02, 4), observer(rng, threshold), 50)
        fit = fit_psychometric(levels.tolist(), reports)
        held.append(fit.low <= threshold <= fit.high)
        assert fit.high - fit.low < 1.2
    assert np.mean(held) >= 0.86  # 95 % of 40, less 2.5 standard errors


def test_answers_that_do_not_bracket_the_threshold_give_none():
    assert fit_psychometric([1, 2, 3] * 10, [False] * 29 + [True]) is None
    assert fit_psychometric([2.0] * 30, [False, True] * 15) is None


def test_d_prime():
    assert sensitivity(8413, 10_000, 1587, 10_000) == pytest.approx(2, abs=0.001)
    assert np.isfinite(sensitivity(10, 10, 0, 10))


def test_amplitude_and_phase_need_no_whole_cycles():
    times = np.arange(500, 1837) / 1000
    wave = 3 * np.cos(2 * np.pi * 20 * times + 1) + 0.5 * np.cos(2 * np.pi * 26 * times - 2) + 40 * times
    parts = fourier_weights(times, [20, 26]) @ wave
    assert parts[::2] + 1j * parts[1::2] == pytest.approx([3 * np.exp(1j), 0.5 * np.exp(-2j)])
    noise = np.random.default_rng(0).normal(size=(300, len(times)))
    assert neighbouring_power(noise + wave, times, [20, 26], 20).mean() == pytest.approx(
        4 / len(times), rel=0.07
    )


def test_induced_power_and_phase_locking_equal_mnes():
    rng, times = np.random.default_rng(0), np.arange(-800, 1600) / 1000
    envelope = 1 + np.clip((times - 0.2) / 0.1, 0, 1)  # doubles, so the power is four times
    trials = np.array(
        [
            [envelope * np.cos(2 * np.pi * 20 * times + rng.uniform(0, 7)) + np.cos(2 * np.pi * 10 * times)]
            for _ in range(30)
        ]
    )
    trials += rng.normal(0, 0.3, trials.shape)
    frequencies, baseline = np.array([10.0, 20.0]), (-0.5, -0.1)
    sums = RhythmSums(
        trials.mean(axis=0), times, frequencies, frequencies / 2, baseline, {"beta": ((19, 21), (0.7, 1.2))}
    )
    for trial in trials:
        sums.add(trial)
    epochs = mne.EpochsArray(trials, mne.create_info(1, 1000.0, "eeg"), tmin=-0.8, verbose="error")
    options = {"n_cycles": frequencies / 2, "average": True, "decim": 12, "verbose": "error"}
    locking = epochs.compute_tfr("morlet", frequencies, return_itc=True, **options)[1]
    power = (
        epochs.subtract_evoked()
        .compute_tfr("morlet", frequencies, **options)
        .apply_baseline(baseline, "percent", verbose="error")
    )
    inner = (sums.times > -0.5) & (sums.times < 1.3)
    np.testing.assert_allclose(sums.change()[..., inner], power.data[..., inner], atol=0.02)
    np.testing.assert_allclose(sums.locking()[..., inner], locking.data[..., inner], atol=0.005)
    before, during = sums.powers("beta").mean(axis=(1, 2))
    assert during / before == pytest.approx(4, rel=0.03)


def test_clusters_find_an_effect_and_keep_their_level_in_real_noise(recordings):
    raw = mne.io.read_raw_edf(recordings / "rest-eeg30.edf", preload=True, verbose="error").pick("eeg")
    raw.set_montage("biosemi64", on_missing="ignore", match_case=False)
    rng, data, times = np.random.default_rng(0), raw.get_data(), np.arange(10) / raw.info["sfreq"]
    test = ClusterTest(raw.info, times, (0, 1))

    def surest(effect):
        starts = rng.choice(np.arange(0, data.shape[1] - 12, 12), 40, replace=False)
        trials = np.array([test.binned(data[:, at + 1 : at + 11] - data[:, at, None]) for at in starts])
        trials[:20, 4:7] += effect * trials.std()
        return next(iter(test(trials[:20], trials[20:], 60)), None)

    assert sum(bool(found and found.p < 0.05) for found in map(surest, [0] * 40)) <= 5
    found = surest(2)
    assert (found.p < 0.05, found.start <= times[4], found.end >= times[6]) == (True, True, True)
