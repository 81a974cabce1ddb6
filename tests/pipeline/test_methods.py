"""From the keys under [analysis] to findings, files, figures and live waveforms."""

import csv
import io
import json
import pickle

import mne
import numpy as np
import pytest

from rigctl.errors import Refusal
from rigctl.pipeline.cleaning import clean
from rigctl.pipeline.methods.runner import apply_methods
from rigctl.pipeline.online import LiveSources
from rigctl.pipeline.results import RESULT_PATTERNS
from rigctl.protocol.protocol import Protocol
from rigctl.sim.participant import load_sensors
from rigctl_analysis.averaging import EpochWindows, Settings
from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.inverse import DipoleFitter
from tests.analysis.simulated import FORWARDS, SI, bump, fields, gain, touch

MODEL = 'sources.model = "si-sii"\n'
EVERYTHING = (
    MODEL
    + """
uncertainty = { refits = 50, split_half = true, random_locations = 100 }
noisy_channels.window = ["20 ms", "50 ms"]
peaks.P80m = { of = "SIIc", window = ["50 ms", "120 ms"], method = "skewed-gaussian" }
peaks.first = { of = "gfp", window = ["20 ms", "60 ms"] }
[analysis.scan]
window = ["20 ms", "150 ms"]
methods = ["oppelt-scholz", "rap-music", "minimum-norm"]
spacing = "15 mm"
[analysis.virtual_channel]
window = ["30 ms", "50 ms"]
bands = [["0 Hz", "50 Hz"], ["150 Hz", "250 Hz"]]
trial_window = "10 ms"
spectrogram = "20 ms"
"""
)


def methods(text):
    head = 'format = 1\ntitle = "t"\n[stimuli.touch]\ncode = 1\n[analysis]\nepoch = ["-50 ms", "200 ms"]\n'
    return Protocol.parse(head + text, "p.toml").analysis


def live_sources(analysis, evoked):
    return LiveSources(
        analysis, EpochWindows(Settings(epoch=(evoked.tmin, evoked.tmax)), evoked.info["sfreq"])
    )


def quietly(*_):
    pass


@pytest.fixture(scope="module")
def info():
    info = load_sensors("neuromag306")
    return mne.pick_info(info, mne.pick_types(info, meg="mag"))


@pytest.fixture(scope="module")
def findings(info):
    halves = tuple(touch(info, nave=5, seed=seed)[0] for seed in (1, 2))
    evoked, signal = mne.combine_evoked(halves, "nave"), touch(info)[0].data
    evoked.comment, rng = "attend/touch", np.random.default_rng(0)
    return apply_methods(
        methods(EVERYTHING),
        [evoked],
        mne.make_ad_hoc_cov(info),
        {"attend/touch": "left"},
        trials=lambda _: (signal + rng.normal(0, 20e-15, signal.shape) for _ in range(10)),
        halves={"attend/touch": halves},
        progress=quietly,
    )


def test_the_results_name_each_source_with_its_checks(findings):
    assert findings.warnings == []
    content = json.loads(
        json.dumps(pickle.loads(pickle.dumps(findings)).as_json("attend/touch"), allow_nan=False)
    )
    assert [source["name"] for source in content["sources"]] == ["SI", "SIIc", "SIIi"]
    first = content["sources"][0]
    assert first["position_mm"] == pytest.approx(SI * 1e3, abs=1)
    assert first["moment_nAm"] == pytest.approx(16, rel=0.05)
    assert {"stability", "ellipsoid", "split_half_mm", "gof_percentile"} <= set(first)
    assert {peak["name"]: peak["latency_ms"] for peak in content["peaks"]}["P80m"] == pytest.approx(80, abs=1)
    assert {"oppelt_scholz", "rap_music", "minimum_norm"} <= set(content["scans"])


def test_mne_and_csv_read_the_files(findings, tmp_path):
    findings.write(tmp_path)
    folder = tmp_path / "sources"
    assert {path for pattern in RESULT_PATTERNS for path in tmp_path.glob(pattern)} == set(folder.iterdir())
    assert len(list(folder.glob("*.dip"))) == 3
    assert mne.read_dipole(folder / "attend_touch-sources.dip").pos[0] == pytest.approx(SI, abs=0.001)
    text = (folder / "attend_touch-waveforms.tsv").read_text()
    peak = next(row for row in csv.DictReader(io.StringIO(text), delimiter="\t") if row["time_ms"] == "43")
    assert float(peak["SI_nAm"]) == pytest.approx(16, rel=0.05)
    assert float(peak["virtual_0-50Hz_snr"]) > 100 * abs(float(peak["virtual_150-250Hz_snr"]))


def test_every_figure_draws(findings):
    drawn = list(findings.figures("attend/touch"))
    assert len(drawn) == 10
    for _, figure in drawn:
        figure.savefig(io.BytesIO(), dpi=30)


def test_a_failure_costs_only_its_own_method_and_condition(info):
    good, empty = touch(info, nave=10)[0], touch(info)[0]
    empty.data[:], empty.comment = 0, "empty"
    asked = methods(MODEL + "uncertainty = { refits = 50, split_half = true }")
    found = apply_methods(asked, [empty, good], None, {}, progress=quietly)
    assert found.as_json("empty") == {"sources": []}
    assert len(found.as_json("touch")["sources"]) == 3
    for words in ("empty: no source model", "suggests left", "no confidence ellipsoid", "no split-half"):
        assert any(words in warning for warning in found.warnings)


def test_live_waveforms_follow_the_average_between_fits(info):
    evoked, _, truth = touch(info)
    live, fitter = live_sources(methods(MODEL), evoked), DipoleFitter(SphereForward(info), None)
    assert live.update("touch", "left", evoked.data, 3, fitter) == {}
    assert live_sources(methods(""), evoked).update("touch", "left", evoked.data, 40, fitter) == {}
    for nave, factor in ((40, 1), (41, -2), (50, -1)):
        waveforms = live.update("touch", "left", factor * evoked.data, nave, fitter)
        assert waveforms["SIIc"] == pytest.approx(factor * truth["SIIc"], abs=1e-10)


def test_live_and_offline_refilter_alike(info):
    asked = methods(MODEL + 'refilter.highpass = { cutoff = "5 Hz", slope = "6 dB/oct", forward = true }')
    evoked = touch(info, nave=20)[0]
    offline = (
        apply_methods(asked, [evoked], None, {"touch": "left"}, progress=quietly).conditions["touch"].fit
    )
    live = live_sources(asked, evoked)
    waveforms = live.update("touch", "left", evoked.data, 20, DipoleFitter(SphereForward(info), None))
    assert waveforms["SI"] == pytest.approx(offline.waveforms[0], abs=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('sources.model = "si-si"', 'analysis.sources.model: .*Did you mean "si-sii"'),
        (MODEL + 'sources.windows.S2 = ["1 ms", "2 ms"]', "no step has that name"),
        (MODEL + 'sources.windows.SII = ["60 ms", "300 ms"]', "sources.windows.SII .* outside the epoch"),
        ("uncertainty.refits = 500", r"Add \[analysis.sources\]"),
        ('peaks.a = { of = "SI", window = ["1 ms", "2 ms"] }', "no waveform"),
        (
            'sources.steps = [{ window = ["1 ms", "2 ms"], fit.a.position = [1, 2, 3] }]',
            "fit.a.position: 1 has no unit",
        ),
        ('sources.steps = [{ window = ["1 ms", "2 ms"], fit.a.regonal = true }]', 'Did you mean "regional"'),
        ('sources.steps = [{ window = ["1 ms", "2 ms"], fit.a.at = "b" }]', "no earlier step fits"),
        ("clean.ica.components = 10", "remove nothing"),
    ],
)
def test_mistakes_are_refused_by_key(text, words):
    with pytest.raises(Refusal, match=words):
        methods(text)


def recording(info, data):
    raw = mne.io.RawArray(data, info, verbose="error")
    trigger = mne.create_info(["STI101"], info["sfreq"], "stim")
    codes = mne.io.RawArray(5.0 * (np.arange(raw.n_times) % 100 == 0)[None], trigger, verbose="error")
    return raw.add_channels([codes], force_update_info=True)


def cleaned(raw, text):
    before = raw.get_data()
    after, notes = clean(raw.copy(), methods(text), quietly)
    assert notes
    assert after.ch_names == raw.ch_names
    assert np.array_equal(after.get_data("stim"), before[-1:])
    return after


def left_over(data, truth):
    return np.linalg.norm(data - truth) / np.linalg.norm(truth)


def test_a_notch_takes_the_mains_and_a_forward_filter_moves_nothing_earlier():
    times = np.arange(10_000) / 1e3
    slow, step = np.sin(2 * np.pi * 10 * times), 100 + 1.0 * (times >= 5)
    raw = recording(mne.create_info(2, 1000, "eeg"), np.array([slow + np.sin(2 * np.pi * 50 * times), step]))
    assert (
        left_over(cleaned(raw, 'clean.notch = ["50 Hz"]').get_data()[0, 2000:-2000], slow[2000:-2000]) < 0.01
    )
    after = cleaned(
        raw, 'clean.highpass = { cutoff = "2 Hz", slope = "6 dB/oct", forward = true }'
    ).get_data()[1]
    assert after == pytest.approx((times >= 5) * np.exp(-2 * np.pi * 2 * (times - 5).clip(0)), abs=0.01)
    with pytest.raises(Refusal, match=r"analysis\.clean\.lowpass: .*half the sampling rate"):
        cleaned(raw, 'clean.lowpass = { cutoff = "600 Hz", slope = "6 dB/oct" }')


def test_sss_takes_a_uniform_field_and_keeps_the_brains():
    info, times = load_sensors("neuromag306"), np.arange(300) / 1e3
    brain = fields(info, SI, FORWARDS) * 20e-9 * np.sin(2 * np.pi * 10 * times)
    magnetometers = mne.pick_types(info, meg="mag")
    data = brain.copy()
    data[magnetometers] += np.outer(
        [info["chs"][i]["loc"][11] for i in magnetometers], 5e-12 * np.cos(40 * times)
    )
    after = cleaned(recording(info, data), "clean.sss.find_bad = false").get_data()
    assert left_over(after[magnetometers], brain[magnetometers]) < 0.1


def test_only_temporal_sss_takes_an_artefact_beside_the_sensors():
    info, times = load_sensors("neuromag306"), np.arange(1000) / 1e3
    waves = np.sin(2 * np.pi * np.outer((10, 37), times))
    brain, mags = 20e-9 * fields(info, SI, FORWARDS)[:, 0], mne.pick_types(info, meg="mag")
    # Too steep to come from inside or from outside the helmet alone.
    places, near = np.array([info["chs"][index]["loc"][:3] for index in mags]), np.zeros(len(brain))
    near[mags] = 30e-12 * (np.linalg.norm(places - places[20], axis=1) / 0.03 + 1) ** -3
    data = np.column_stack([brain, near]) @ waves
    data += (
        5
        * np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None]
        * np.random.default_rng(0).normal(size=data.shape)
    )
    raw = recording(info, data)

    def patterns(keys):
        after = cleaned(raw, f"clean.sss = {{ find_bad = false{keys} }}").get_data()[mags]
        return np.linalg.lstsq(waves.T, after.T)[0]

    (_, plain), (kept, temporal) = patterns(""), patterns(', temporal = "0.5 s"')
    assert np.linalg.norm(temporal) < 0.05 * np.linalg.norm(plain)
    assert left_over(kept, brain[mags]) < 0.1
    with pytest.raises(Refusal, match=r"analysis\.clean\.sss: .*shorter"):
        patterns(', temporal = "10 s"')


def test_interpolation_rebuilds_a_bad_electrode():
    info = load_sensors("biosemi64")
    truth = fields(info, (0.02, 0, 0.06), FORWARDS) * 20e-9 * np.ones(200)
    raw = recording(info, truth * (np.array(info.ch_names) != "F4")[:, None])
    raw.info["bads"] = ["F4"]
    after = cleaned(raw, "clean.interpolate = true")
    assert after.info["bads"] == []
    assert left_over(after.get_data("F4"), truth[info.ch_names.index("F4")]) < 0.05


def test_ica_takes_blinks_and_heartbeat_and_leaves_the_rest(info):
    rng, times = np.random.default_rng(0), np.arange(20_000) / 1e3
    brain = np.hstack(gain(info, rng.uniform(-0.03, 0.03, (3, 3)) + np.array([0, -0.02, 0.07])))
    brain = 10e-9 * brain @ rng.standard_normal((9, len(times))) + rng.normal(0, 5e-15, (102, len(times)))
    blinks = (
        fields(info, (0.03, 0.08, 0.02), (0, 0, 1))
        * 1e-6
        * sum(bump(times, t, 0.06) for t in range(1, 20, 3))
    )
    beats = sum(bump(times, t, 0.01) for t in np.arange(0.5, 19.8, 0.83))
    heart = np.outer([channel["loc"][9] + channel["loc"][11] for channel in info["chs"]], 3e-12 * beats)
    raw = recording(info, brain + blinks + heart)
    after = cleaned(raw, "clean.ica = { blinks = true, heartbeat = true, components = 8 }").get_data("mag")
    assert left_over(raw.get_data("mag"), brain) > 2
    assert left_over(after - after.mean(axis=1, keepdims=True), brain) < 0.2


def test_ica_says_which_artefact_no_channel_shows():
    data = np.random.default_rng(0).normal(0, 1e-5, (8, 5000))
    raw = recording(mne.create_info(8, 1000, "eeg"), data)
    after, [note] = clean(raw, methods("clean.ica = { blinks = true, heartbeat = true }"), quietly)
    assert np.array_equal(after.get_data("eeg"), data)
    assert "give eye_channel" in note
    assert "give heart_channel" in note


def test_the_megs_projectors_cost_the_eeg_no_ica_component():
    info = load_sensors("neuromag306+biosemi16")
    info = mne.pick_info(info, [*range(2, 60, 3), *range(306, 312)])
    raw = recording(
        info, np.random.default_rng(0).laplace(size=(26, 3000)) * np.repeat([1e-13, 1e-5], [20, 6])[:, None]
    )
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=6, n_eeg=0, verbose="error"), verbose="error")
    [note] = clean(raw, methods("clean.ica = { blinks = true, components = 3 }"), quietly)[1]
    assert "in EEG 0 of blinks" in note
