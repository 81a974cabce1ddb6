"""Components with their standard errors, and the blocks that end on them."""

import mne
import numpy as np
import pytest
from mne.stats.erp import compute_sme

from rigctl.errors import Refusal
from rigctl.pipeline.online import OnlineAnalysis
from rigctl.pipeline.results import Condition
from rigctl.protocol.protocol import Protocol
from tests.support.commands import rigctl
from tests.support.files import STREAM, events_of, json_of, plan_of, touch_protocol, touch_rig, write
from tests.support.in_memory import job_of, record, sensors_of
from tests.support.sessions import ScriptedOperator, simulate
from tests.support.xdf import analysed

REAL = """
format = 1
[stimuli.square]
marker = "square"
[analysis]
epoch = ["-203.125 ms", "796.875 ms"]
baseline = ["-203.125 ms", "0 ms"]
reference = "average"
derivations.Pz-Fz = ["Pz", "Fz"]
components.P3 = { of = ["Pz", "Pz-Fz"], window = ["300 ms", "500 ms"], measure = "mean" }
components.swing = { of = "Cz", window = ["0.3s", "0.5s"], swing_from = ["0.1s", "0.2s"], measure = "mean" }
"""


def test_mean_amplitudes_and_their_errors_are_mnes_in_real_eeg(recordings, tmp_path):
    file = recordings / "eeglab_data.set"
    done = rigctl("analyze", file, "--protocol", write(tmp_path, "p.toml", REAL), "--out", tmp_path / "out")
    found = json_of(tmp_path / "out")["conditions"]["square"]["components"]
    raw = mne.io.read_raw_eeglab(file, preload=True).set_channel_types({"EOG1": "eog", "EOG2": "eog"})
    events = mne.events_from_annotations(raw, {"square": 1})[0]
    epochs = mne.Epochs(raw.set_eeg_reference(), events, None, -0.203125, 0.796875, preload=True)
    derived = mne.set_bipolar_reference(epochs, "Pz", "Fz", drop_refs=False)
    for name in ("Pz", "Pz-Fz"):
        own = derived.copy().pick(name)
        assert found["P3"][name]["amplitude"] == pytest.approx(own.get_data(tmin=0.3, tmax=0.5).mean() * 1e6)
        assert found["P3"][name]["standard_error"] == pytest.approx(compute_sme(own, 0.3, 0.5)[0] * 1e6)
        assert 300 < found["P3"][name]["latency_ms"] < 500
    late, early = (
        epochs.get_data("Cz", tmin=start, tmax=stop).mean(axis=(1, 2))
        for start, stop in ((0.3, 0.5), (0.1, 0.2))
    )
    assert found["swing"]["Cz"]["standard_error"] == pytest.approx(
        (late - early).std() / len(late) ** 0.5 * 1e6
    )
    assert float(events_of(tmp_path / "out", "components.tsv")[0]["standard_error"]) == pytest.approx(
        found["P3"]["Pz"]["standard_error"], rel=1e-4
    )
    assert "P3 at Pz: " in done.out
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "P3 was the mean amplitude of Pz and Pz-Fz from 300 to 500 ms" in report


def test_a_peaks_error_is_that_of_the_trials_at_its_latency(recordings):
    file = recordings / "sep-c4_raw.fif"
    protocol = """
format = 1
[stimuli.median]
marker = "median"
[analysis]
epoch = ["-10 ms", "60 ms"]
baseline = ["-10 ms", "-2 ms"]
components.N20 = { of = "C4", window = ["16 ms", "24 ms"], polarity = "negative" }
"""
    (measure,) = analysed(file, protocol).conditions["median"].components
    raw = mne.io.read_raw_fif(file)
    events = mne.events_from_annotations(raw, {"median": 1})[0]
    epochs = mne.Epochs(raw, events, None, -0.01, 0.06, baseline=(-0.01, -0.002), picks="C4")
    trials = epochs.get_data()[:, 0, np.abs(epochs.times * 1e3 - measure.latency_ms).argmin()] * 1e6
    assert measure.standard_error == pytest.approx(trials.std() / len(trials) ** 0.5, rel=0.05)


SOURCES = """
[analysis]
epoch = ["-100 ms", "200 ms"]
baseline = ["-100 ms", "0 ms"]
highpass = { cutoff = "1 Hz", slope = "6 dB/oct" }
dipole = ["20 ms", "50 ms"]
refilter.lowpass = { cutoff = "40 Hz", slope = "12 dB/oct" }
sources.steps = [{ window = ["30 ms", "55 ms"], fit.SI.side = "contralateral" }]
components.P40m = { of = "SI", window = ["30 ms", "60 ms"], measure = "mean" }
components.before = { of = "SI", window = ["-30 ms", "0 ms"], measure = "mean" }
"""


def test_a_sources_error_is_that_of_its_single_trials_behind_projectors_and_refilter():
    protocol = Protocol.parse(touch_protocol(120, '"400 ms"', analysis=SOURCES), "test.toml")
    online = OnlineAnalysis(job_of(protocol, recorded := record(protocol, sensors_of("P1"), "P1", 1)))
    recorded.until[0] -= 1000
    list(online.news())
    weights, current = online._sources.weights("one/standard")["SI"], online.pipeline.current
    recorded.until[0] += 1000
    shown = next(
        each for each in online.news() if isinstance(each, Condition) and each.name == "one/standard"
    )
    epochs = current.averager.accepted_epochs(current.chunks_again())
    trials = (
        np.array([[weights @ epoch] for event, epoch in epochs if event.condition == "one/standard"]) * 1e9
    )
    theirs = mne.EpochsArray(trials, mne.create_info(1, 250, "eeg"), tmin=-0.1)
    theirs.filter(None, 40, method="iir", iir_params={"order": 2, "ftype": "butter"})
    assert shown.components[0][:3] == ("P40m", "SI", "nAm")
    assert shown.components[0].standard_error == pytest.approx(compute_sme(theirs, 0.03, 0.06)[0], rel=1e-4)


EEG = """
[analysis]
epoch = ["-50 ms", "150 ms"]
baseline = ["-50 ms", "0 ms"]
components.late = { of = ["C4", "Cz"], window = ["70 ms", "110 ms"], measure = "mean" }
"""


def with_goal(goal, trials=400, analysis=EEG):
    return touch_protocol(trials, block=f'stop_at = {{ {goal}, stimulus = "standard" }}', analysis=analysis)


def test_a_block_ends_on_a_standard_error_about_when_it_was_foreseen(tmp_path):
    foreseen = {}

    def note(status):
        if status.overview and status.overview.goals.get("one"):
            foreseen[status.progress.trial] = status.progress.trial + status.overview.goals["one"] / 0.25

    plan = plan_of(
        with_goal('component = "late", of = "C4", standard_error = "0.4 uV"'), touch_rig(more=STREAM)
    )
    simulate(plan, tmp_path, operator=ScriptedOperator(acts=note), look_every=1.0)
    given, results = len(events_of(tmp_path)), json_of(tmp_path)
    assert 60 < given < 400
    assert 0.37 < results["conditions"]["one/standard"]["components"]["late"]["C4"]["standard_error"] < 0.41
    halfway = min(foreseen, key=lambda trial: abs(trial - given / 2))
    assert foreseen[halfway] == pytest.approx(given, rel=0.3)
    assert not any("goal" in reason for reason in results["verdict"]["reasons"])


def test_a_goal_that_is_missed_makes_the_session_doubtful_and_says_how_long_it_needs(tmp_path):
    plan = plan_of(with_goal('component = "late", standard_error = "0.1 uV"', 60), touch_rig(more=STREAM))
    simulate(plan, tmp_path, look_every=5.0)
    results = json_of(tmp_path)
    worst = max(
        each["standard_error"]
        for each in results["conditions"]["one/standard"]["components"]["late"].values()
    )
    minutes = round(59 * 0.25 * ((worst / 0.1) ** 2 - 1) / 60)
    assert results["verdict"]["grade"] == "doubtful"
    assert (
        f"Block one has not reached its goal. About {minutes} min more would."
        in results["verdict"]["reasons"]
    )


def test_a_goal_in_another_unit_than_the_channels_says_that_it_has_no_effect(tmp_path):
    operator = ScriptedOperator()
    simulate(
        plan_of(with_goal('component = "late", standard_error = "5 fT"', 3), touch_rig(more=STREAM)),
        tmp_path,
        operator=operator,
    )
    assert "stop_at will not end block one: C4 is not measured in fT." in operator.said


@pytest.mark.parametrize(
    ("goal", "cause"),
    [
        ('component = "Late", snr = 4', 'no component "Late"'),
        ('component = "late"', "give the component a standard_error"),
        ('standard_error = "1 uV"', "belong to a component"),
        ('component = "late", of = "C3", snr = 4', 'not measured at "C3"'),
        ('component = "late", standard_error = "1 nAm"', "C4 is not measured in nAm"),
        ('component = "late", standard_error = "1 mA"', "no amplitude above zero"),
        ('component = "late", standard_error = 0.2', "no amplitude above zero"),
    ],
)
def test_a_goal_that_could_never_be_reached_is_refused(goal, cause):
    with pytest.raises(Refusal, match=cause):
        Protocol.parse(with_goal(goal), "test.toml")
