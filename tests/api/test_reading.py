"""`read_session`, `analyze` and `simulate`, against MNE, pyxdf and the command line."""

import inspect
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
import pyxdf

import rigctl
from tests.support import commands
from tests.support.files import json_of, touch_protocol, touch_rig, write

FIRST_RELEASE = Path(__file__).parents[1] / "format-1" / "session"
FOREIGN = """format = 1
[stimuli.tap]\nmarker = "one/standard"
[analysis]\nepoch = ["-50 ms", "170 ms"]\nbaseline = ["-50 ms", "0 ms"]
"""


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    protocol = write(folder, "touch.toml", touch_protocol(30))
    options = {"seed": 1, "sensors": "biosemi16", "faults": ["many-rejected"], "ideal": True}
    return rigctl.simulate(protocol, subject="s", out=folder / "s", **options)


def test_simulate_is_the_commands_own_path(session, tmp_path):
    options = [
        "--seed",
        1,
        "--sensors",
        "biosemi16",
        "--fault",
        "many-rejected",
        "--ideal",
        "--out",
        tmp_path,
    ]
    assert (
        commands.rigctl("simulate", session.path.parent / "touch.toml", "--subject", "s", *options).status
        == 0
    )
    assert session.results == json_of(tmp_path)
    assert (session.path / "report.html").exists()
    assert "simulated" in repr(session)


def test_the_epochs_are_the_accepted_ones_and_their_mean_is_the_average(session):
    epochs, events = session.epochs(), session.events
    accepted = events[events.outcome == "accepted"]
    assert 0 < len(epochs) == len(accepted) < len(events) == 30
    assert epochs.events[:, 0].tolist() == accepted["sample"].tolist() == epochs.metadata["sample"].tolist()
    for evoked in session.evokeds():
        mean = epochs[evoked.comment].average()
        assert mean.nave == evoked.nave
        np.testing.assert_allclose(mean.data, evoked.data, atol=1e-6 * np.abs(evoked.data).max())
    assert session.evoked("one/standard").nave == len(epochs["trial_type == 'standard'"])
    assert session.noise_cov().ch_names == epochs.ch_names


def test_the_raw_has_the_recorded_samples_and_a_note_of_each_stimulus(session):
    raw = rigctl.read_session(session.path).raw()
    [stream] = (
        s for s in pyxdf.load_xdf(session.path / "recording.xdf")[0] if s["info"]["type"] != ["Markers"]
    )
    ratio = raw.get_data("eeg") / stream["time_series"][:, : len(raw.get_data("eeg"))].T
    np.testing.assert_allclose(ratio, ratio[0, 0], rtol=1e-6)
    found, _ = mne.events_from_annotations(raw, verbose="error")
    assert found[:, 0].tolist() == session.events["sample"].tolist()


@pytest.mark.parametrize("crop", [0.0, 0.4])
def test_a_raw_in_memory_is_averaged_as_mne_does_and_left_alone(session, tmp_path, crop):
    raw = session.raw().crop(crop).load_data()
    before = raw.get_data()
    analysed = rigctl.analyze(raw, write(tmp_path, "p.toml", FOREIGN))
    events, names = mne.events_from_annotations(raw, verbose="error")
    theirs = mne.Epochs(
        raw, events, names["one/standard"], -0.05, 0.17, (-0.05, 0), verbose="error"
    ).average()
    np.testing.assert_allclose(analysed.evoked("tap").data, theirs.data, atol=1e-11)
    assert (len(analysed.events), len(analysed.epochs())) == (24, 24)
    np.testing.assert_array_equal(raw.get_data(), before)


def test_analyze_writes_what_the_command_does(session, tmp_path):
    analysed = rigctl.analyze(session.path, out=tmp_path / "a")
    assert commands.rigctl("analyze", session.path, "--out", tmp_path / "b").status == 0
    assert analysed.results == json_of(tmp_path / "b")
    assert {path.name for path in analysed.path.iterdir()} == {
        path.name for path in (tmp_path / "b").iterdir()
    }
    again = rigctl.read_session(tmp_path / "b")
    assert again.events.equals(analysed.events)
    with pytest.raises(rigctl.Refusal, match="holds results, and no recording"):
        again.raw()
    with pytest.raises(rigctl.Refusal, match="Choose another `out`"):
        rigctl.analyze(session.path, out=tmp_path / "a")


def test_a_session_of_the_first_release_opens_whole():
    old = rigctl.read_session(FIRST_RELEASE)
    assert len(old.epochs()) == sum(evoked.nave for evoked in old.evokeds()) == len(old.events)
    assert len(old.raw().annotations) == len(old.events)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda s: rigctl.read_session(7), TypeError, "folder must be a path, not 7"),
        (lambda s: rigctl.read_session(s.path / "none"), rigctl.Refusal, "does not exist"),
        (lambda s: rigctl.read_session(s.path / "recording.xdf"), rigctl.Refusal, "use `rigctl.analyze`"),
        (lambda s: rigctl.read_session(s.path, stream="eeg"), rigctl.Refusal, "no further signal"),
        (lambda s: s.evoked("one/standrd"), rigctl.Refusal, "one/standard"),
        (lambda s: rigctl.analyze(s.evokeds()[0], "p.toml"), TypeError, "continuous"),
        (lambda s: rigctl.analyze(s.path / "recording.xdf"), rigctl.Refusal, "Give `protocol`"),
        (lambda s: rigctl.analyze(s.path, delay="32 ms"), TypeError, "number of seconds"),
        (lambda s: rigctl.analyze(s.path, delay=32), ValueError, "in seconds"),
        (lambda s: rigctl.analyze(s.path, recordings="a.fif"), TypeError, "list of paths"),
        (lambda s: rigctl.simulate("omission", subject=1), TypeError, "subject must be a string"),
        (lambda s: rigctl.simulate("omission", subject="s", trials=0), ValueError, "1 or more"),
        (lambda s: rigctl.simulate("omission", subject="s", faults=["slipped"]), ValueError, "slipped-clip"),
        (lambda s: rigctl.simulate("omision", subject="s"), rigctl.Refusal, "omission"),
        (lambda s: rigctl.connect("omission", subject="s"), rigctl.Refusal, "Give `rig`"),
        (lambda s: rigctl.connect("omission", subject="s", rig="r", sim="no"), TypeError, "True or False"),
    ],
)
def test_a_wrong_argument_is_named(session, call, error, words):
    with pytest.raises(error, match=words):
        call(session)


def test_every_argument_is_in_its_docstring():
    functions = [rigctl.read_session, rigctl.analyze, rigctl.simulate, rigctl.connect, rigctl.Connection.give]
    for function in functions:
        assert not [
            name for name in inspect.signature(function).parameters if name not in f"self {function.__doc__}"
        ]


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, rigctl; assert not {'numpy', 'mne', 'pydantic'} & set(sys.modules); rigctl.analyze"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_further_signal_has_its_own_outcomes(tmp_path):
    analysis = '[analysis]\nepoch = ["-50 ms", "170 ms"]\nbaseline = ["-50 ms", "0 ms"]\n'
    analysis += 'reject.amplitude.eeg = "45 uV"'
    protocol = write(tmp_path, "p.toml", touch_protocol(20, analysis=analysis))
    rig = write(tmp_path, "r.toml", touch_rig(more='[streams.meg]\nname = "M"\n[streams.eeg]\nname = "E"'))
    both = rigctl.simulate(
        protocol,
        subject="s",
        rig=rig,
        seed=1,
        sensors="ctf151+biosemi16",
        faults=["many-rejected"],
        ideal=True,
    )
    eeg = rigctl.read_session(both.path, stream="eeg")
    accepted = sum(evoked.nave for evoked in eeg.evokeds())
    assert (eeg.events.outcome == "accepted").sum() == accepted < (both.events.outcome == "accepted").sum()
