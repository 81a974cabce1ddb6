"""Each analysis of a paradigm gives back what is put into plain data, and shows in the report."""

import mne
import numpy as np
import pytest

from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import analyse
from rigctl.pipeline.paradigms.pairs import recovery_rows, without_first
from rigctl.protocol.protocol import Protocol
from rigctl.study.group.clusters import group_clusters
from rigctl.views.report.session import write_report
from rigctl_analysis.averaging import EpochWindows, Settings
from tests.benchmarks.paradigms import JUDGES, session
from tests.support.commands import rigctl
from tests.support.files import json_of, write

PLAIN = """
format = 1
[stimuli.a]
code = 1
[analysis]
epoch = ["-600 ms", "1.5 s"]
baseline = ["-200 ms", "0 ms"]
steady_state = { window = ["0 s", "1 s"], frequencies = ["26 Hz", "37 Hz"], of = "C3" }
clusters.a = { window = ["0 ms", "19 ms"], permutations = 100 }
[analysis.time_frequency]
frequencies = ["8 Hz", "12 Hz"]
baseline = ["-400 ms", "-200 ms"]
bands.mu = { frequencies = ["9 Hz", "11 Hz"], window = ["400 ms", "800 ms"] }
"""
INFO = mne.create_info(["C3", "C4", "Cz", "STI"], 1000.0, ["eeg"] * 3 + ["stim"]).set_montage("biosemi64")


def test_a_steady_state_and_a_suppression_come_back_from_somebody_elses_recording(tmp_path):
    rng, times = np.random.default_rng(0), np.arange(-1000, 2000) / 1000
    trials, during = rng.normal(0, 1e-6, (30, 4, len(times))), (times >= 0) & (times < 1.2)
    trials[:, 3] = (times >= 0) & (times < 0.01)
    trials[:, 0] += 2e-6 * np.cos(2 * np.pi * 26 * times + 1) * during
    trials[:, 1] += 8e-6 * np.cos(2 * np.pi * 10 * times + rng.uniform(0, 7, (30, 1))) * (1 - 0.5 * during)
    mne.io.RawArray(np.hstack(trials), INFO, verbose="error").save(tmp_path / "a_raw.fif")
    done = rigctl(
        "analyze", tmp_path / "a_raw.fif", "--protocol", write(tmp_path, "p.toml", PLAIN), "--out", tmp_path
    )
    assert done.status == 0, done.err
    results = json_of(tmp_path)
    tagged, absent = results["steady_state"]
    assert (tagged["amplitude"], np.radians(tagged["phase_deg"])) == pytest.approx((2, 1), abs=0.03)
    assert tagged["standard_error"] == pytest.approx(np.sqrt(2 / 1001 / 30), rel=0.25)
    assert (tagged["p"] < 1e-9, absent["p"] > 0.01, absent["snr"] < 6) == (True, True, True)
    (band,) = results["bands"]
    assert (band["channel"], band["change_percent"]) == ("C4", pytest.approx(-75, abs=2))
    assert results["clusters"][0]["peak_channel"] == "C3"
    assert results["conditions"]["a"]["response_found"]
    assert "a: 26 Hz at C3" in done.out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f"<h2>{title}</h2>" in page for title in ("Steady state", "Rhythms", "Cluster tests"))
    assert (tmp_path / "time_frequency.tsv").exists()


def test_drift_is_no_cluster(tmp_path):
    data = np.random.default_rng(0).normal(0, 1e-6, (4, 93_000)) + 20e-6 * np.arange(93_000) / 1000
    data[3] = np.arange(93_000) % 3000 // 10 == 100
    mne.io.RawArray(data, INFO, verbose="error").save(tmp_path / "a_raw.fif")
    results = analyse(open_inputs(tmp_path / "a_raw.fif", Protocol.parse(PLAIN, "p.toml")).job)
    assert results.paradigms.tables["clusters"][0]["p"] > 0.05


def test_the_first_response_is_taken_out_of_the_second():
    layout = EpochWindows(Settings(epoch=(-0.05, 0.3), baseline=(-0.05, 0)), 1000.0)

    def response(times):
        return np.exp(-(((times - 0.1) / 0.03) ** 2)) * (times > 0)

    both = 0.4 * response(layout.times) + response(layout.times + 0.08)
    alone, both = response(layout.times), both - both[layout.baseline].mean()
    np.testing.assert_allclose(without_first(both, alone, 0.08, layout), 0.4 * alone, atol=1e-6)


@pytest.mark.parametrize(("depth", "curves"), [(0.8, 1), (0.0, 0)])
def test_a_recovery_curve_is_given_only_where_there_is_one(depth, curves):
    rows = [
        {
            "component": "N20",
            "waveform": "SI",
            "delay_ms": d,
            "ratio": 1 - depth * np.exp(-d / 250),
            "standard_error": 0.03,
        }
        for d in (60, 200, 500)
    ]
    assert [row["tau_ms"] for row in recovery_rows(rows)] == pytest.approx([250] * curves, rel=1e-3)


@pytest.mark.parametrize(("people", "size", "is_found"), [(8, 1.0, True), (8, 0.0, False), (5, 1.0, None)])
def test_a_groups_cluster_test(tmp_path, people, size, is_found):
    rng, info = np.random.default_rng(1), mne.pick_info(INFO, [0, 1, 2])
    for person in range(people):
        data = rng.normal(0, 1, (3, 30)) + 3 * size * (np.arange(30) > 10)
        (folder := tmp_path / str(person)).mkdir()
        mne.EvokedArray(data * 1e-6, info, 0, "a", verbose="error").save(folder / "average-ave.fif")
    rows, warnings = group_clusters(Protocol.parse(PLAIN, "p.toml").analysis, tmp_path.iterdir())
    assert [row["p"] < 0.05 for row in rows] == [is_found] * (people > 5)
    assert bool(warnings) == (people == 5)


@pytest.mark.parametrize(
    ("name", "trials", "sensors", "more", "title"),
    [
        ("roving-oddball", 200, "biosemi32", "clusters.mismatch.permutations = 100", "Cluster tests"),
        ("omission", 200, "biosemi32", 'clusters."beat/omitted".permutations = 100', "Cluster tests"),
        ("steady-state", 8, "neuromag306", "", "Steady state"),
    ],
    ids=["roving", "omission", "steady state"],
)
@pytest.mark.parametrize("is_null", [False, True])
def test_a_bundled_paradigm_gives_back_its_effect(tmp_path, name, trials, sensors, more, title, is_null):
    finished = session(name, "q1", is_null, tmp_path, trials, sensors, ideal=True, more=more)
    assert JUDGES[name](finished.results, "q1")[0] != is_null
    if not is_null:
        write_report(tmp_path, name, finished.results, session=finished.folder, rows=finished.rows)
        assert f"<h2>{title}</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")
