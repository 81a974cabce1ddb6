"""The realistic participant is harder than the models, by about as much as a real one."""

import copy
import json

import mne
import numpy as np
import pytest
from scipy import signal

from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.sim.participant import Participant, Person, Sensation, load_sensors, read_noise
from rigctl.storage.folder import SessionFolder
from rigctl_analysis.anatomy import fit_template
from rigctl_analysis.forward import BemHead, SphereForward, has_head_shape
from rigctl_analysis.inverse import GeneralFitter, WhitenedForward
from tests.analysis.known_heads import bem_gain
from tests.support.commands import rigctl
from tests.support.files import json_of, touch_protocol
from tests.support.in_memory import sensors_of

ANALYSIS = (
    '[analysis]\nepoch = ["-100 ms", "200 ms"]\nbaseline = ["-100 ms", "0 ms"]\ndipole = ["20 ms", "50 ms"]\n'
)


@pytest.fixture(autouse=True, scope="module")
def quiet_mne():
    with mne.use_log_level("error"):
        yield


@pytest.fixture(scope="module")
def unread():
    sensors = sensors_of("s1", "neuromag306+biosemi64", 500)
    return Participant(sensors, 1, person="s1", mains=60, head_coils=False)  # as in the real figures


@pytest.fixture(scope="module")
def rest(unread):
    return mne.io.RawArray(copy.deepcopy(unread).read(30_000).T, unread.info)


def touched(participant, count, length):
    """What each touch adds to the samples of a twin who feels nothing, and the truth."""
    feeling, twin, sfreq = copy.deepcopy(participant), copy.deepcopy(participant), participant.info["sfreq"]
    for trial in range(count):
        feeling.feel(Sensation(trial * length / sfreq, "left-index-2", "touch", 1))
    added = feeling.read(count * length).astype(float) - twin.read(count * length)
    return added.reshape(count, length, -1), feeling.truth()


def test_its_fields_are_mnes_for_its_own_skull_and_true_head_position(unread):
    head, places = unread.head, [(0.48, 0.06, 0.6), (-0.455, 0.065, 0.32)]
    coils = mne.pick_types(head.info, meg=True)[::7]
    bem = mne.make_bem_solution(head.layers.for_meg.conductor["surfs"])
    theirs = bem_gain(mne.pick_info(head.true_info, coils), head.at(places), bem, None)
    ours = head.lead_fields(places)[coils].swapaxes(0, 1)
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())
    assert head.true_info["dev_head_t"] != unread.info["dev_head_t"]


def test_no_head_model_finds_it_exactly_even_without_noise(unread):
    trials, truth = touched(unread, 1, 100)
    sphere = SphereForward(unread.info, modality="meg")
    for head in (sphere, BemHead(sphere, fit_template(unread.info).layers().for_meg)):
        [dipole] = GeneralFitter(WhitenedForward([head], None)).fit(trials[0, 19:20].T, [0.038], 1)
        assert (
            0.5 < np.linalg.norm(np.multiply(dipole.position, 1e3) - truth["sources"][0]["position_mm"]) < 8
        )
    assert [source["name"] for source in truth["sources"]] == ["SI", "SIIc", "SIIi", "PPC"]
    assert json.loads(json.dumps(truth))["head"]["kind"] == "realistic"


def test_trials_differ_in_latency_and_their_mean_is_the_truth(unread):
    trials, truth = touched(unread, 60, 125)
    si = truth["sources"][0]
    patterns = [
        unread._patterns[
            min(unread._centres, key=lambda a: np.abs(unread._centres[a] * 1e3 - s["position_mm"]).sum())
        ]
        for s in truth["sources"]
    ]
    grads = mne.pick_types(unread.info, meg="grad")
    courses = trials[..., grads] @ np.linalg.pinv(np.array(patterns)[:, grads])[:, 0]
    assert 1 < 2 * courses.argmax(axis=1).std() < 3.5  # ms
    true = si["responses"][0]["mean_gain"] * np.array(si["waveform_nAm"][::2])
    np.testing.assert_allclose(courses.mean(axis=0)[: len(true)], true, atol=0.08 * si["peak_nAm"])


def test_chunking_changes_no_sample(unread):
    chunked, whole = copy.deepcopy(unread), copy.deepcopy(unread)
    for participant in (chunked, whole):
        participant.feel(Sensation(0.95, "right-wrist", "electric", 8e-3))
    np.testing.assert_array_equal(np.vstack([chunked.read(n) for n in (3, 490, 1, 700)]), whole.read(1194))


def test_the_room_hums_as_a_real_one_and_the_sites_projectors_take_that_out(rest):
    def in_baselines(raw, kind):
        return np.median(raw.get_data(kind).reshape(-1, 600, 50).std(axis=2))

    frequencies, power = signal.welch(rest.get_data("mag"), 500, nperseg=1000)
    assert frequencies[power.sum(axis=0).argmax()] == 60
    # The real figures: 4858 fT before a Vectorview's projectors, 156 to 215 after, and 53 fT/cm.
    assert 2500e-15 < in_baselines(rest, "mag") < 7000e-15
    projected = rest.copy().apply_proj()
    assert 120e-15 < in_baselines(projected, "mag") < 260e-15
    assert in_baselines(projected, "grad") == pytest.approx(53e-13, rel=0.3, abs=0)


def test_electrodes_drift_as_real_ones(rest):
    slopes = np.polyfit(rest.times[:5000], rest.get_data("eeg")[:, :5000].T, 1)[0]
    assert 3e-6 < np.median(np.abs(slopes)) < 15e-6


def test_broken_coils_are_marked_and_poor_sensors_are_not(unread, rest):
    spread = dict(zip(rest.ch_names, np.diff(rest.copy().apply_proj().get_data()).std(axis=1), strict=True))
    kinds = dict(zip(rest.ch_names, rest.get_channel_types(), strict=True))

    def against_its_peers(name):
        return spread[name] / np.median([spread[other] for other in spread if kinds[other] == kinds[name]])

    channels = unread.truth()["channels"]
    dead, noisy = sorted(map(against_its_peers, channels["bad"]))
    assert (channels["bad"], dead) == (rest.info["bads"], 0)
    assert noisy > 10
    assert len(channels["poor"]) == 7
    assert all(against_its_peers(name) > 1.5 for name in channels["poor"])


def test_people_differ_as_the_studies_did():
    people = [Person.called(f"p{number}") for number in range(300)]
    si = [person.sizes["SI"] for person in people]
    sii = [person.sizes["SII"] * person.traits.sizes["SII", "left"] for person in people]
    # Hoechstetter, table 4.3: 30 to 39 % for SI, and 41 to 51 % for SII, with the noise of the measurement.
    assert 0.27 < np.std(si) / np.mean(si) < 0.39
    assert 0.37 < np.std(sii) / np.mean(sii) < 0.51
    assert people[0].thresholds == Person.called("p0", ideal=True).thresholds


def test_only_a_realistic_head_has_a_shape(unread):
    assert has_head_shape(unread.info)
    assert not has_head_shape(load_sensors("neuromag306"))


def test_real_noise_is_played_as_recorded_and_then_goes_on_without_a_jump(recordings):
    path = recordings / "noise-306_raw.fif"
    info, noise = read_noise(path, ReadOptions(wants_triggers=False), Person.called(None).head_size)
    recorded = mne.io.read_raw_fif(path).pick("meg").get_data().T
    samples = Participant(info, 0, noise=noise).read(8 * len(recorded))
    np.testing.assert_allclose(samples[: len(recorded)], recorded, rtol=1e-6)
    assert (np.abs(np.diff(samples, axis=0)) <= 1.001 * np.abs(np.diff(recorded, axis=0)).max(axis=0)).all()
    assert len(info["projs"]) == 11
    with pytest.raises(Refusal, match="at least 5 s"):
        read_noise(recordings / "neuromag122_raw.fif", ReadOptions(wants_triggers=False), None)


def test_simulate_lays_its_responses_over_real_eeg(recordings, tmp_path):
    (protocol := tmp_path / "touch.toml").write_text(
        touch_protocol(300, '["310 ms", "390 ms"]', analysis=ANALYSIS)
    )
    command = ("simulate", protocol, "--subject", "s1", "--seed", 1, "--ideal")
    command += ("--real-noise", recordings / "rest-eeg30.edf")
    result = rigctl(*command, "--sensors", "standard_1020", "--out", tmp_path / "s")
    assert result.status == 0, result.err
    dipole = json_of(tmp_path / "s")["conditions"]["one/standard"]["dipole"]
    truth = json_of(tmp_path / "s", "truth.json")
    assert (
        np.linalg.norm(np.subtract(dipole["position_mm"], truth["sources"][0]["position_mm"]))
        < dipole["radius_95_mm"]
        < 30
    )
    manifest = SessionFolder.open(tmp_path / "s").manifest
    assert (truth["head"]["kind"], manifest.simulated_ideal) == ("sphere", True)
    assert manifest.simulated_noise.endswith("rest-eeg30.edf")


@pytest.mark.parametrize("option", [["--ideal"], ["--real-noise", "rest.edf"]])
def test_a_real_session_takes_no_option_of_the_simulator(option):
    result = rigctl("run", "oddball-spatial", "--rig", "finger-clips", "--subject", "s1", *option)
    assert (result.status, f"{option[0]} is for simulations" in result.err) == (2, True)
