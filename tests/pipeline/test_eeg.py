"""EEG as amplifiers give it: unreferenced, with offsets, drift and hum."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest

from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.pipeline.averaging import Pipeline
from rigctl.pipeline.idle import idle_options
from rigctl.pipeline.offline import analyse, complete_analysis
from rigctl.pipeline.request import AnalysisRequest
from rigctl.pipeline.results import write_results
from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.schedule import make_schedule
from rigctl.session.control.preflight import preflight
from rigctl.sim.rig import fitted_rig
from rigctl.storage.manifest import Edits
from rigctl_analysis.errors import AnalysisError
from tests.support.xdf import MARKERS, analysed, markers_at, signal_header, write_xdf

SFREQ = 250.0
NAMES = ["Fp1", "Fp2", "F3", "Fz", "F4", "T7", "C3", "Cz", "C4", "T8", "CP3", "P3", "Pz", "P4", "O1", "O2"]
TIMES = np.arange(7500) / SFREQ
ONSETS = np.arange(2, 28, 1.004)
PROTOCOL = """
format = 1
[stimuli.touch]
marker = "touch"
[analysis]
epoch = ["-200 ms", "500 ms"]
baseline = ["-200 ms", "0 ms"]
"""
LIMITED = PROTOCOL + 'reject.amplitude = { eeg = "100 uV" }\n'
HUM = 1.5e-4 * np.sin(2 * np.pi * 60 * TIMES)
COMMON = np.random.default_rng(1).normal(0, 1e-4, len(TIMES))
GAINS = np.linspace(-2, 2, len(NAMES))[:, None]


def eeg(added=0.0):
    """A dipole's response at 100 ms, in noise."""
    info = mne.create_info(NAMES, SFREQ, "eeg").set_montage("colin27_1020")
    places = np.array([channel["loc"][:3] for channel in info["chs"]]) - (-0.03, 0.0, 0.08)
    pattern = places[:, 1] / np.linalg.norm(places, axis=1) ** 3
    course = np.exp(-(((TIMES[:, None] - ONSETS - 0.1) / 0.02) ** 2)).sum(axis=1)
    data = np.outer(2e-5 * pattern / np.abs(pattern).max(), course) + added
    raw = mne.io.RawArray(data + np.random.default_rng(0).normal(0, 3e-6, data.shape), info, verbose="error")
    return raw.set_annotations(mne.Annotations(ONSETS, 0, "touch"))


def ours(raw, folder, protocol):
    raw.save(path := folder / "eeg_raw.fif", fmt="double", overwrite=True, verbose="error")
    return analysed(path, protocol)


def epochs_of(raw, text="touch"):
    events, _ = mne.events_from_annotations(raw, {text: 1}, verbose="error")
    return mne.Epochs(raw, events, 1, -0.2, 0.5, (-0.2, 0), preload=True, verbose="error")


@pytest.mark.parametrize("reference", ["average", ["T7", "T8"], ["Cz"]])
def test_a_reference_comes_before_rejection_and_leaves_the_dipole_where_it_was(tmp_path, reference):
    protocol = LIMITED + 'dipole = ["80 ms", "120 ms"]\nreject.flat = { eeg = "1 uV" }\n'
    more = f'reference = {reference!r}\nderivations.CP3-Fz = ["CP3", "Fz"]'
    plain, raw = ours(eeg(), tmp_path, protocol), eeg(COMMON)
    results = ours(raw, tmp_path, protocol + more)
    write_results(results, tmp_path)
    saved = mne.read_evokeds(tmp_path / "average-ave.fif", 0, verbose="error")
    expected = epochs_of(raw.set_eeg_reference(reference, verbose="error")).average()
    assert json.loads((tmp_path / "results.json").read_text())["reference"] == reference
    assert (saved.nave, saved.ch_names, saved.info["bads"]) == (len(ONSETS), [*NAMES, "CP3-Fz"], [])
    np.testing.assert_allclose(saved.data[:-1], expected.data, atol=1e-11)
    np.testing.assert_allclose(saved.data[-1], expected.data[10] - expected.data[3], atol=1e-11)
    np.testing.assert_allclose(results.covariance.data, plain.covariance.data, atol=1e-16)
    dipoles = [each.conditions["touch"].check.dipole.position for each in (results, plain)]
    np.testing.assert_allclose(*dipoles, atol=1e-5)


def test_bad_channels_stay_out_of_the_average_reference_from_the_first_trial(tmp_path):
    raw = eeg(COMMON)
    raw[2, :] = np.random.default_rng(2).normal(0, 5e-3, len(TIMES))
    raw[5, :] = 0.0
    more = 'reference = "average"\nbad_channels = ["O1"]\nderivations.F3-Fz = ["F3", "Fz"]'
    results = ours(raw, tmp_path, LIMITED + more)
    assert results.overview.bad_channels == ("F3", "T7", "O1", "F3-Fz")
    raw.info["bads"] = ["F3", "T7", "O1"]
    expected = epochs_of(raw.set_eeg_reference(verbose="error")).average().drop_channels(raw.info["bads"])
    np.testing.assert_allclose(results.evokeds()[0].get_data(expected.ch_names), expected.data, atol=1e-11)


def test_a_reference_that_fails_is_never_used_in_silence(tmp_path):
    raw = eeg()
    raw[5, :] = np.random.default_rng(2).normal(0, 5e-5, len(TIMES))
    raw[5, 5020] = np.nan
    results = ours(raw, tmp_path, PROTOCOL + 'reference = ["T7", "T8"]')
    assert results.overview.rejections == {("touch", "not finite", "T7"): 1}
    assert "The reference still holds T7" in results.overview.alarms[0].text


def as_mne_does(raw, reference, mains, highpass, order):
    raw = raw.copy().load_data(verbose="error").set_eeg_reference(reference, verbose="error")
    raw.notch_filter(np.arange(mains, raw.info["sfreq"] / 2 - 1, mains), verbose="error")
    design = {"order": order, "ftype": "butter", "output": "sos"}
    return raw.filter(highpass, None, method="iir", iir_params=design, verbose="error")


@pytest.mark.parametrize(
    ("file", "mains", "highpass", "order"), [("eeglab_data.set", 60, 1.0, 4), ("rest-eeg30.edf", 50, 0.3, 1)]
)
def test_real_eeg_agrees_with_continuous_processing_in_mne(
    recordings, tmp_path, file, mains, highpass, order
):
    raw = mne.io.read_raw(recordings / file, preload=True, verbose="error")
    raw.rename_channels(lambda name: name.replace("EOG", "E"))
    if "square" not in raw.annotations.description:
        raw.set_annotations(mne.Annotations(np.arange(2, 190, 1.236), 0, "square"))
    more = f"""reference = "average"
        notch = "{mains} Hz"
        highpass = {{ cutoff = "{highpass} Hz", slope = "{6 * order} dB/oct" }}"""
    found = ours(raw, tmp_path, PROTOCOL.replace('"touch"', '"square"') + more).evokeds()[0]
    expected = epochs_of(as_mne_does(raw, "average", mains, highpass, order), "square").average()
    assert found.nave == expected.nave
    assert np.abs(found.data - expected.data).max() < 0.02 * np.abs(expected.data).max()


@pytest.mark.parametrize(
    ("added", "advice", "cure"),
    [
        (COMMON, 'add reference = "average".', 'reference = "average"'),
        (GAINS * HUM, "hum at 60 Hz. Under [analysis], add notch = true.", "notch = true"),
        (HUM, 'add reference = "average", or notch = true.', "notch = true"),
        (GAINS * TIMES * 3e-4, "add a highpass.", 'highpass = { cutoff = "0.3 Hz", slope = "6 dB/oct" }'),
        (GAINS * 1e-4 * np.exp(-(((TIMES % 1.004 - 0.2) / 0.06) ** 2)), "blink less", None),
    ],
    ids=["common", "hum", "common hum", "drift", "blinks"],
)
def test_the_advice_names_what_rejects_the_trials_and_following_it_keeps_them(tmp_path, added, advice, cure):
    raw = eeg(added)
    raw.info["line_freq"] = 60
    (alarm,) = ours(raw, tmp_path, LIMITED).overview.alarms
    assert advice in alarm.text
    if cure:
        assert ours(raw, tmp_path, LIMITED + cure).conditions["touch"].accepted == len(ONSETS)


@pytest.mark.parametrize("gains", [GAINS, 3.0 * (GAINS == 2)], ids=["all channels", "one channel"])
def test_cleaning_runs_when_every_raw_trial_is_over_the_limit_and_judges_channels_anew(tmp_path, gains):
    results = ours(eeg(gains * HUM), tmp_path, LIMITED + 'clean.notch = ["60 Hz"]')
    assert (results.conditions["touch"].accepted, results.overview.bad_channels) == (len(ONSETS), ())


MEASURES = """
components.P100 = { of = ["CP3-Fz", "C3", "gfp"], window = ["60 ms", "140 ms"] }
peaks.P100 = { of = "CP3-Fz", window = ["60 ms", "140 ms"] }
derivations.CP3-Fz = ["CP3", "Fz"]
"""


def test_projectors_reach_the_measures_and_a_derivation_stays_out_of_the_field_power(tmp_path):
    raw = eeg(GAINS * COMMON)
    raw.add_proj(mne.compute_proj_raw(raw, n_eeg=1, verbose="error"), verbose="error").info["bads"] = ["O2"]
    results = ours(raw, tmp_path, PROTOCOL + MEASURES)
    expected = epochs_of(raw).average()
    np.testing.assert_allclose(results.conditions["touch"].average[:-1], expected.data, atol=1e-11)
    waveforms, data = results.comparisons.waveforms["touch"], expected.data * 1e6
    np.testing.assert_allclose(waveforms["gfp"], data[:-1].std(axis=0), atol=1e-5)
    np.testing.assert_allclose(waveforms["CP3-Fz"], data[10] - data[3], atol=1e-5)
    (peak,) = results.findings.conditions["touch"].peaks
    assert peak.as_row()["amplitude"] == pytest.approx(results.comparisons.components[0]["amplitude"])


def test_a_component_of_a_one_channel_recording_is_measured(tmp_path):
    raw = eeg().pick(["C3"])
    component = 'components.P = { of = "C3", window = ["60 ms", "140 ms"] }'
    (row,) = ours(raw, tmp_path, PROTOCOL + component).comparisons.components
    assert abs(row["amplitude"]) == pytest.approx(np.abs(epochs_of(raw).average().data).max() * 1e6, rel=0.03)


def test_the_n20_of_a_real_single_channel_is_that_of_the_plain_mean(recordings):
    protocol = """
        format = 1
        stimuli.median.marker = "median"
        [analysis]
        epoch = ["-5 ms", "40 ms"]
        components.N20 = { of = "C4", window = ["16 ms", "25 ms"], polarity = "negative" }
    """
    (row,) = analysed(recordings / "sep-c4_raw.fif", protocol).comparisons.components
    raw = mne.io.read_raw(recordings / "sep-c4_raw.fif", verbose="error")
    mean = mne.Epochs(raw, tmin=0.016, tmax=0.025, baseline=None, verbose="error").average()
    assert row["amplitude"] == pytest.approx(mean.data.min() * 1e6, rel=0.01)


def job_of(protocol, *paths):
    return AnalysisRequest(
        protocol=Protocol.parse(protocol, "p.toml"), recordings=paths, reading=ReadOptions()
    )


HEADER = signal_header([(name, "EEG", "V") for name in NAMES], SFREQ)


def test_a_live_run_follows_an_edit_and_saves_what_analyze_gives(tmp_path):
    values = eeg(COMMON + GAINS * (HUM + 0.01)).get_data().T
    path = write_xdf(tmp_path / "a.xdf", [(HEADER, TIMES, values, TIMES), markers_at(ONSETS)])
    job = job_of(LIMITED + 'reference = "average"\nnotch = "60 Hz"', path)
    edits, pipeline = Edits(highpass=(0.1, 2), bad_channels=("O1",)), Pipeline(job, live=True)
    pipeline.follow()
    pipeline.edit(edits)
    while pipeline.rebuilding:
        pipeline.follow()
    assert pipeline.current.averager.accepted["touch"] == len(ONSETS)
    saved, offline = complete_analysis(pipeline), analyse(replace(job, edits=edits))
    np.testing.assert_array_equal(saved.conditions["touch"].average, offline.conditions["touch"].average)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('reject.amplitude.eog = "100 uV"', "reject.amplitude.eog: no channel is of type eog"),
        ('components.N = { of = "c3", window = ["1 ms", "9 ms"] }', 'or channel. Did you mean "C3"?'),
        ('peaks.N = { of = "C5", window = ["1 ms", "9 ms"] }', 'peaks.N will not be measured at "C5"'),
        ('bad_channels = ["C3"]\ncomponents.N = { of = "C3", window = ["1 ms", "9 ms"] }', "a bad channel"),
    ],
)
def test_what_applies_to_no_channel_is_named_before_the_session(line, words):
    (said,) = idle_options(preflight(job_of(PROTOCOL + line), [HEADER, MARKERS]))
    assert words in said


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("notch = true", "needs the mains frequency"),
        ("notch = 50", "has no unit"),
        ('bad_channels = ["C5"]', "no channel C5"),
        ('reference = ["M1", "M2"]', "no channel M1. Correct reference"),
        ('reference = "Cz"\nbad_channels = ["Cz"]', "both bad and the reference"),
        ('derivations.Erb = ["Erb1", "Fz"]', "no channel Erb1"),
        ('derivations.Cz = ["C3", "Fz"]', "a channel Cz already"),
        ('derivations.a = ["C3"]', "two channels"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_session(line, words):
    with pytest.raises((Refusal, AnalysisError), match=words):
        preflight(job_of(PROTOCOL + line), [HEADER, MARKERS])


def test_check_refuses_a_notch_at_the_mains_of_a_rig_that_states_none():
    protocol = find_protocol("median-early")
    rig = fitted_rig(protocol).model_copy(update={"mains": None})
    with pytest.raises(Refusal, match="Add mains"):
        make_plan(protocol, rig, make_schedule(protocol, seed=0, most_trials=5), provisional=True)
