"""The check of a cap before the first trial, against closed forms and in real EEG."""

import mne
import numpy as np
import pytest

from rigctl_analysis.measures import check_sensors


def faults_of(samples, sfreq, impedance=None):
    impedance = np.full(len(samples), np.nan) if impedance is None else impedance
    check = check_sensors(samples, sfreq, None, impedance, are_electrodes=True)
    return {fault: np.flatnonzero(has).tolist() for fault, has in check.faults() if has.any()}, check


def test_noise_mains_and_drift_have_their_closed_forms():
    times = np.arange(4000) / 1000
    wave = (
        3e-6 * np.sin(2 * np.pi * 10.3 * times)
        + 8e-6 * np.sin(2 * np.pi * 60.04 * times)
        + 2e-5 * times
        + 0.01
    )
    check = check_sensors(wave[None], 1000, None, np.full(1, np.nan), are_electrodes=False)
    assert check.mains_frequency == 60
    assert [*check.noise, *check.mains, *check.drift] == pytest.approx(
        [3e-6 / 2**0.5, 8e-6 / 2**0.5, 2e-5], rel=0.02
    )


def test_the_spectrum_of_white_noise_is_its_density():
    white = np.random.default_rng(0).normal(size=(20, 4000))
    check = check_sensors(white, 1000, 50, np.full(20, np.nan), are_electrodes=False)
    assert np.sqrt((check.spectra[:, 5:-5] ** 2).mean()) == pytest.approx(500**-0.5, rel=0.02)


@pytest.fixture(scope="module")
def rest(recordings):
    raw = mne.io.read_raw_edf(recordings / "rest-eeg30.edf")
    return raw.get_data(), raw.info["sfreq"]


def test_real_eeg_has_few_suspects_even_with_hum_that_all_share(rest):
    data, sfreq = rest
    length = round(4 * sfreq)
    hum = 2e-4 * np.sin(2 * np.pi * 50 * np.arange(length) / sfreq)
    found = [
        faults_of(data[:, at : at + length] + hum, sfreq)[0]
        for at in range(0, data.shape[1] - length, length)
    ]
    assert sum(len(channels) for each in found for channels in each.values()) < 0.01 * len(found) * len(data)


def test_each_fault_is_found_in_real_eeg(rest):
    data, sfreq = rest
    cap, rng = data[:, : round(4 * sfreq)].copy(), np.random.default_rng(0)
    times = np.arange(cap.shape[1]) / sfreq
    cap[0], cap[1, 7] = 0.003, np.nan
    cap[2] = cap[2].clip(None, np.quantile(cap[2], 0.8))
    cap[4] = cap[3] + rng.normal(0, 2e-7, len(times))
    cap[5] += rng.normal(0, 1e-4, len(times))
    cap[6] += 5e-5 * np.sin(2 * np.pi * 50 * times)
    cap[7] += 3e-4 * times
    impedance = np.where(np.arange(len(cap)) == 8, 90e3, 8e3)
    found, check = faults_of(cap, sfreq, impedance)
    assert found.pop("mains") in ([6], [5, 6])
    assert found == {
        "flat": [0, 1],
        "saturated": [2],
        "bridged": [3, 4],
        "noisy": [5],
        "drifting": [7],
        "high impedance": [8],
    }
    assert check.nearest[[3, 4]].tolist() == [4, 3]
