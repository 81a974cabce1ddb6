"""Measures against closed forms."""

import itertools

import mne
import numpy as np
import pytest
from scipy import stats

from rigctl_analysis import measures
from rigctl_analysis.errors import AnalysisError

TIMES = np.arange(-50, 101) / 500


def test_the_spline_finds_peaks_between_samples():
    values = np.cos(2 * np.pi * 10 * (TIMES - 0.0433))
    assert measures.spline_peak(TIMES, values, (0.02, 0.06)) == pytest.approx((0.0433, 1), abs=2e-5)
    assert measures.spline_peak(TIMES, values, (0.02, 0.12), -1) == pytest.approx((0.0933, -1), abs=2e-5)


@pytest.mark.parametrize("skew", [-3, 0, 4])
def test_the_skewed_gaussian_gives_the_top_of_a_noisy_peak(skew):
    curve, fine = stats.skewnorm(skew, 0.1, 0.03).pdf, np.linspace(0, 0.2, 20_001)
    values = -1e-9 * (curve(TIMES) + np.random.default_rng(0).normal(0, 0.5, len(TIMES)))
    peak = measures.skewed_gaussian_peak(TIMES, values, (0.02, 0.19))
    assert peak.latency == pytest.approx(fine[curve(fine).argmax()], abs=0.001)
    assert peak.amplitude == pytest.approx(-1e-9 * curve(fine).max(), rel=0.03)


@pytest.mark.parametrize("find", [measures.spline_peak, measures.skewed_gaussian_peak])
def test_a_slope_is_no_peak(find):
    with pytest.raises(AnalysisError, match="no such peak"):
        find(TIMES, np.exp(20 * TIMES), (0.02, 0.1))


def test_trial_snr_is_the_ratio_of_powers():
    trials = 2 * (TIMES > 0.05) + np.random.default_rng(0).standard_normal((2000, len(TIMES)))
    snr = measures.trial_snr(trials, 11)
    assert snr[TIMES > 0.07] == pytest.approx(4, rel=0.06)
    assert snr[TIMES < 0.03] == pytest.approx(0, abs=0.002)


@pytest.mark.parametrize("length", [4, 5])
def test_synchronisation_is_the_mean_cosine_of_all_pairs(length):
    trials = np.random.default_rng(0).normal(0.5, 1, (6, 20))
    windows = trials[:, 8 : 8 + length] / np.linalg.norm(trials[:, 8 : 8 + length], axis=1, keepdims=True)
    expected = np.mean([one @ other for one, other in itertools.combinations(windows, 2)])
    assert measures.synchronisation(trials, length)[10] == pytest.approx(expected)


def test_the_spectrogram_keeps_a_tones_frequency_and_power():
    frequencies, power = measures.spectrogram(3 * np.sin(2 * np.pi * 80 * TIMES), 500, 50)
    assert frequencies[power[:, 75].argmax()] == pytest.approx(80)
    assert np.trapezoid(power[:, 75], frequencies) == pytest.approx(4.5, rel=0.01)


def test_the_virtual_channel_spans_the_poles_and_skips_bad_channels():
    course = np.exp(-(((TIMES - 0.04) / 0.01) ** 2))
    evoked = mne.EvokedArray(np.outer([9, 4, 2, 0, -1, -3], course), mne.create_info(6, 500, "mag"), TIMES[0])
    evoked.info["bads"] = ["0"]
    channel = measures.virtual_channel(evoked, (0.02, 0.06), 2)
    assert channel.latency == pytest.approx(0.04)
    assert channel(evoked.data) == pytest.approx(5 * course)


def test_a_noisy_channel_goes_only_if_it_also_lacks_signal():
    data = np.random.default_rng(0).standard_normal((30, len(TIMES)))
    data[:2] *= 4
    data[1, TIMES > 0] += 20
    evoked = mne.EvokedArray(data, mne.create_info(30, 500, "eeg"), TIMES[0])
    assert measures.noisy_channels(evoked, (0.01, 0.1)) == ["0"]
