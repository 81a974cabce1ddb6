import copy
import json

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from rigctl.sim.participant import Participant, Sensation, load_sensors

REAL_NOISE = {"grad": 53e-13, "mag": 156e-15, "eeg": 4.4e-6}


@pytest.fixture(autouse=True, scope="module")
def quiet_mne():
    with mne.use_log_level("error"):
        yield


@pytest.fixture(scope="module")
def meg_eeg():
    return load_sensors("neuromag306+mgh60")


@pytest.fixture(scope="module")
def unread(meg_eeg):
    """Tests read from copies, which are much quicker to make."""
    return Participant(meg_eeg, seed=1, ideal=True)


@pytest.fixture(scope="module")
def rest(unread):
    return copy.deepcopy(unread).read(30_000)


def response(participant, *sensations, length=250):
    """What sensations add to the samples of a twin who feels nothing."""
    feeling, twin = copy.deepcopy(participant), copy.deepcopy(participant)
    for sensation in sensations:
        feeling.feel(sensation)
    return feeling.read(length).astype(float) - twin.read(length), feeling.truth()


def of_kind(info, kind):
    return np.array(info.get_channel_types()) == kind


def size(samples, info):
    return np.linalg.norm(samples[:, of_kind(info, "grad")], axis=1)


def baselines(samples, length):
    windows = samples.astype(float).reshape(-1, length, samples.shape[1])
    return (windows - windows.mean(axis=1, keepdims=True)).reshape(samples.shape)


@pytest.mark.parametrize(
    "fields", [(0, "index", "touch", 1), (0, "left-index", "heat", 1), (np.nan, "left-index", "touch", 1)]
)
def test_a_meaningless_sensation_is_an_error(fields):
    with pytest.raises(ValueError, match=r"must|not a kind"):
        Sensation(*fields)


@settings(max_examples=20)
@given(st.lists(st.integers(0, 700), min_size=1, max_size=12))
def test_chunking_changes_no_sample(unread, sizes):
    chunked, whole = copy.deepcopy(unread), copy.deepcopy(unread)
    for participant in (chunked, whole):
        participant.feel(Sensation(0.0104, "left-index-2", "touch", 1))
        participant.feel(Sensation(0.05, "right-wrist", "electric", 8e-3))
        participant.feel(Sensation(0.45, "right-thumb-1", "touch", 4))
    np.testing.assert_array_equal(np.vstack([chunked.read(n) for n in sizes]), whole.read(sum(sizes)))


def test_the_seed_decides_the_noise():
    info = load_sensors("biosemi16")
    first, again, other = (Participant(info, seed, ideal=True).read(100) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_late_sensation_loses_only_what_has_been_read(unread):
    early, late = copy.deepcopy(unread), copy.deepcopy(unread)
    touch = Sensation(0.01, "left-index-2", "touch", 1)
    early.feel(touch)
    late.read(50)
    late.feel(touch)
    np.testing.assert_array_equal(late.read(200), early.read(250)[50:])


@pytest.mark.parametrize(
    ("sites", "kind", "strength", "clean_from"),
    [
        (["right-wrist"], "electric", 12e-3, 4),
        (["left-little-1", "left-thumb-1", "right-thumb-1"], "touch", 1, 0),
    ],
)
def test_the_truth_rebuilds_the_response(unread, meg_eeg, sites, kind, strength, clean_from):
    samples, truth = response(unread, *(Sensation(0, site, kind, strength) for site in sites))
    sources = truth["sources"]
    positions, orientations = (np.array([s[key] for s in sources]) for key in ("position_mm", "orientation"))
    ones = np.ones(len(sources))
    dipoles = mne.Dipole(np.arange(len(sources)), positions / 1e3, ones, orientations, ones)
    forward, _ = mne.make_forward_dipole(dipoles, mne.make_sphere_model("auto", "auto", meg_eeg), meg_eeg)
    moments = np.zeros((len(samples), len(sources)))
    for moment, source in zip(moments.T, sources, strict=True):
        [only] = source["responses"]
        moment[: len(source["waveform_nAm"])] = only["mean_gain"] * np.array(source["waveform_nAm"]) * 1e-9
    for channels in (of_kind(meg_eeg, "grad"), of_kind(meg_eeg, "eeg")):
        expected = (moments @ forward["sol"]["data"].T)[clean_from:, channels]
        np.testing.assert_allclose(samples[clean_from:, channels], expected, atol=1e-3 * expected.max())


def test_four_valves_double_the_response_and_phalanges_share_it(unread, meg_eeg):
    one, four = (
        size(response(unread, Sensation(0, site, "touch", valves))[0], meg_eeg)
        for site, valves in [("left-index-1", 1), ("left-index-2", 4)]
    )
    assert one.argmax() == pytest.approx(43, abs=1)
    np.testing.assert_allclose(four, 2 * one, atol=1e-3 * one.max())


def test_a_weak_current_leaves_only_an_artefact(unread):
    added, truth = response(unread, Sensation(0.1, "left-wrist", "electric", 2.2e-3))
    assert np.flatnonzero(added.any(axis=1)).tolist() == [100, 101, 102, 103]
    assert truth["sources"] == []


def test_tms_leaves_a_pulse_a_twitch_at_the_temple_and_a_decay_under_the_coil(unread, meg_eeg):
    added, truth = response(unread, Sensation(0, "right-si", "tms", 23))  # too weak for the cortex
    assert truth["sources"] == []
    assert not added[10:, of_kind(meg_eeg, "grad")].any()
    eeg = np.abs(added[:, of_kind(meg_eeg, "eeg")])
    electrodes = np.array([channel["loc"][:3] for channel in meg_eeg["chs"]])[of_kind(meg_eeg, "eeg")]
    pulse, twitch, decay = eeg[[0, 13, 60]]
    assert pulse.max() > 1e-3 > twitch.max() > 20e-6 > decay.max() > 2e-6
    assert electrodes[decay.argmax(), 0] > 0.03
    assert electrodes[twitch.argmax(), 0] > 0.03
    np.testing.assert_allclose(eeg[100], decay / np.e, atol=0.05 * decay.max())


def test_polarity_reverses_the_artefact_but_not_the_response(unread, meg_eeg):
    plus, minus = (response(unread, Sensation(0, "left-wrist", "electric", i))[0] for i in (8e-3, -8e-3))
    assert size(plus + minus, meg_eeg)[0] < 1e-4 * size(plus, meg_eeg)[0]
    np.testing.assert_array_equal(plus[4:], minus[4:])


def test_truth_begins_with_the_most_often_felt_site(unread):
    participant = copy.deepcopy(unread)
    for time, site in enumerate(["right-thumb-1", "left-index-1", "left-index-2", "left-index-2"]):
        participant.feel(Sensation(time, site, "touch", 1))
    sources = json.loads(json.dumps(participant.truth()))["sources"]
    assert [(source["name"], source["hemisphere"]) for source in sources] == [
        *[("SI", "right"), ("SIIc", "right"), ("SIIi", "left")],
        *[("SI", "left"), ("SIIc", "left"), ("SIIi", "right")],
    ]
    assert all((source["position_mm"][0] > 0) == (source["hemisphere"] == "right") for source in sources)
    assert sources[0]["sites"] == ["left-index-2", "left-index-1"]
    assert (sources[0]["peak_latency_ms"], sources[0]["peak_nAm"]) == (43, 16)


@pytest.mark.parametrize("kind", REAL_NOISE)
def test_single_trials_are_as_noisy_as_real_ones(rest, meg_eeg, kind):
    noise = np.median(baselines(rest[:, of_kind(meg_eeg, kind)], 100).std(axis=0))
    assert noise == pytest.approx(REAL_NOISE[kind], rel=0.3, abs=0)


def test_noise_is_correlated_like_a_real_recording(recordings):
    info = load_sensors(str(recordings / "vectorview-ave.fif.gz"))
    real = mne.read_cov(recordings / "vectorview-cov.fif")
    epochs = Participant(info, seed=0, ideal=True).read(36_000).reshape(60, 600, -1)
    blink_free = np.abs(epochs[..., of_kind(info, "grad")]).max(axis=(1, 2)) < 500e-13
    raw = mne.io.RawArray(baselines(np.vstack(epochs[blink_free]), 60).T, info)
    raw.add_proj(real["projs"]).apply_proj()
    for kind in REAL_NOISE:
        names = [raw.ch_names[index] for index in np.flatnonzero(of_kind(info, kind))]
        rows = [real.ch_names.index(name) for name in names]
        covariance, pairs = real.data[np.ix_(rows, rows)], np.triu_indices(len(names), 1)
        theirs = (covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))))[pairs]
        ours = np.corrcoef(raw.get_data(names))[pairs]
        assert np.corrcoef(ours, theirs)[0, 1] > 0.6
        assert 0.5 < ours.std() / theirs.std() < 1.5


def test_the_spectrum_falls_and_has_alpha_and_mains_peaks(rest, meg_eeg):
    _, power = signal.welch(rest[:, of_kind(meg_eeg, "eeg")].T.astype(float), 1000, nperseg=1000)
    at_hertz = np.median(power, axis=0)
    assert at_hertz[2] > 2 * at_hertz[20] > 4 * at_hertz[80]
    assert np.mean(power[:, 50] / power[:, 46]) > 1.3
    occipital = power[
        np.argmin([meg_eeg["chs"][index]["loc"][1] for index in mne.pick_types(meg_eeg, eeg=True)])
    ]
    assert occipital[10] > 1.5 * occipital[7]


def test_blinks_cost_a_few_per_cent_of_the_epochs():
    epochs = Participant(load_sensors("biosemi32"), seed=0, ideal=True).read(660_000).reshape(600, 1100, -1)
    epochs -= epochs[:, :100].mean(axis=1, keepdims=True)
    assert 0.01 < np.mean(np.abs(epochs).max(axis=(1, 2)) > 100e-6) < 0.08


def test_mne_finds_si_in_130_touches():
    info = load_sensors()
    participant = Participant(info, seed=0, ideal=True)
    for trial in range(130):
        participant.feel(Sensation(0.1 + 0.4 * trial, "left-index-2", "touch", 1))
    trials = participant.read(130 * 400).reshape(130, 400, -1)[:, :151].transpose(0, 2, 1)
    epochs = mne.EpochsArray(trials, info, tmin=-0.1, baseline=(None, 0))
    covariance = mne.compute_covariance(epochs, tmax=0, rank="full")
    average = epochs.average().crop(0.02, 0.05)
    peak = average.times[size(average.data.T, info).argmax()]
    dipole, _ = mne.fit_dipole(
        average.crop(peak, peak), covariance, mne.make_sphere_model("auto", None, info)
    )
    si = participant.truth()["sources"][0]
    assert np.linalg.norm(dipole.pos[0] * 1e3 - si["position_mm"]) < 8
    assert peak * 1e3 == pytest.approx(si["peak_latency_ms"], abs=4)
    assert dipole.ori[0] @ si["orientation"] > 0.95
