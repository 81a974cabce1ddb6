"""Noise seldom passes for a response, and a region keeps its word. `make bench` counts more sessions."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import stats

from rigctl_analysis.averaging import Averager, Event, EventChunk, Response
from rigctl_analysis.forward import SphereForward
from rigctl_analysis.inverse import Dipole, DipoleFitter
from tests.analysis import known_heads as known
from tests.analysis.simulated import FORWARDS, bump, fields, tangential
from tests.support.sham import EARLY, LATE, averaged, holds, look, resting_eeg, session, settings_for

TIMES = np.arange(5, 13) / 250


def scored(scores):
    response, ever = Response(), False
    for score in scores:
        response.add(score)
        ever |= response.is_found
    return response, ever


def test_the_scatter_is_the_standard_error_of_the_trials():
    trials, waveform = np.random.default_rng(0).normal(size=(20, 8, 3)), np.arange(8.0)
    scatter = averaged(trials, TIMES)[1](waveform)
    np.testing.assert_allclose(scatter.T @ scatter, np.cov((waveform @ trials).T) / 20)


def test_sub_averages_of_unequal_size_give_it_too_and_stay_few():
    trials = np.random.default_rng(0).normal(5, 1, size=(75, 8, 400))
    scatter = averaged(trials, TIMES)[1](np.eye(8)[2])
    assert len(scatter) == 32
    assert (scatter**2).sum(axis=0).mean() == pytest.approx(1 / 75, rel=0.04)


def test_scores_with_heavy_tails_are_seldom_a_response_however_often_one_looks():
    rng = np.random.default_rng(0)
    assert sum(scored(rng.standard_t(2, 60))[1] for _ in range(100)) <= 2


def test_a_response_that_vanishes_is_told_from_one_that_habituates():
    noise = np.random.default_rng(1).normal(size=300)
    assert scored(noise + 1.5 * (np.arange(300) < 200))[0].vanished_at() == pytest.approx(200, abs=10)
    assert scored(noise + 0.8 + 2 * np.exp(-np.arange(300) / 140))[0].vanished_at() is None


@pytest.mark.parametrize("seed", range(3))
def test_alpha_and_drift_are_no_response(recordings, seed):
    *_, (averager, fitter) = session(*resting_eeg(recordings), settings_for(LATE), seed, 100, drift=3e-5)
    check = look(averager, fitter)
    assert averager.responses.conditions["a"].is_absent(80)
    assert not check.has_response
    assert check.snr < 2
    assert check.dipole.as_json()["radius_95_mm"] is None


def test_drift_does_not_move_the_quick_dipole(recordings):
    info, noise = resting_eeg(recordings)
    field = fields(info, known.SI, tangential(info, known.SI, FORWARDS))
    response = 30e-9 * (field * bump(np.arange(50) / 250, 0.04, 0.01)).T
    *_, last = session(info, noise, settings_for(EARLY), 0, 100, drift=3e-5, response=response)
    check = look(*last)
    assert check.is_clear
    assert check.is_found
    assert holds(check.dipole, known.SI)
    assert replace(check.dipole, head_error=0.004).radius < 0.025


def test_the_region_holds_the_truth_in_real_noise_that_the_covariance_does_not_describe(recordings):
    (info, noise), rng = resting_eeg(recordings), np.random.default_rng(0)
    fitter = DipoleFitter(SphereForward(info), None)
    field = 200e-9 * fields(info, known.SI, tangential(info, known.SI, FORWARDS)) * bump(TIMES, 0.04, 0.01)
    hits = 0
    for _ in range(150):
        onsets = rng.integers(25, len(noise) - 13, (40, 1))
        average, scatter = averaged(noise[onsets + np.arange(5, 13)] - noise[onsets - 10], TIMES)
        hits += holds(fitter.fit_window(average + field, TIMES, 40, scatter), known.SI)
    assert 0.90 <= hits / 150 <= 0.99


@pytest.mark.parametrize("variances", [(0, 0, 0), (4, 4, 4), (100, 9, 1)])
def test_the_radius_is_the_95th_percentile_of_the_distance(variances):
    dipole = Dipole(0, (0, 0, 0), (1, 0, 0), 1, 1, 1, 1, np.diag(variances) * 1e-6, head_error=0.002)
    errors = stats.norm.rvs(0, np.sqrt(np.add(variances, 4)) / 1e3, (50_000, 3), random_state=0)
    assert dipole.radius == pytest.approx(np.percentile(np.linalg.norm(errors, axis=1), 95), rel=0.02)
    assert replace(dipole, head_error=None).radius is None


def test_the_plain_fit_is_that_of_the_gradiometers_and_ad_hoc_noise_states_no_region(recordings):
    evoked = mne.read_evokeds(recordings / "vectorview-ave.fif.gz", 0, (None, 0), verbose="error").pick("meg")
    noise = mne.read_cov(recordings / "vectorview-cov.fif", verbose="error")
    data, model = evoked.data[:, evoked.time_as_index(0.09)], SphereForward(evoked.info)
    measured, ad_hoc = (DipoleFitter(model, cov).fit(data, [0.09], 50)[0] for cov in (noise, None))
    grads = mne.pick_types(evoked.info, meg="grad")
    left = data - measured.moment * fields(evoked.info, measured.position, measured.orientation)
    assert measured.plain_gof == pytest.approx(
        1 - (left[grads] ** 2).sum() / (data[grads] ** 2).sum(), abs=0.01
    )
    region = ("confidence_volume_mm3", "covariance_mm2", "radius_95_mm")
    assert all(json.loads(json.dumps(measured.as_json()))[key] for key in region)
    assert [ad_hoc.as_json()[key] for key in region] == [None] * 3


def test_a_drift_between_a_conditions_blocks_is_not_taken_for_its_own():
    averager = Averager(mne.create_info(2, 250, "eeg"), settings_for(None))
    slopes = np.repeat([1e-5, -4e-5, 1e-5], 10_000)
    events = [Event(sample=s, condition="aba"[s // 10_000]) for s in range(100, 29_900, 100) if s % 10_000]
    averager.feed(EventChunk(np.outer(np.cumsum(slopes) / 250, [1, -1]), events))
    drift, times = averager.drift("a"), averager.layout.times
    assert np.polyfit(times, drift.T, 1)[0] == pytest.approx([1e-5, -1e-5], rel=0.01)
