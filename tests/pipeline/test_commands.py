"""`analyze`, `fit`, `group` and the end of a session agree on what they share."""

import json
from collections import Counter

import mne
import numpy as np
import pytest

from rigctl.acquisition.description import SIMULATED
from rigctl.session.control.messages import Action
from rigctl.sim.participant import load_sensors
from tests.analysis.simulated import bump, touch
from tests.support.commands import rigctl
from tests.support.files import STREAM, events_of, json_of, plan_of, touch_protocol, touch_rig, write
from tests.support.sessions import ScriptedOperator, simulate

HEAD = 'format = 1\nstimuli = { a.code = 1, b.code = 2 }\n[analysis]\nepoch = ["-50 ms", "200 ms"]\n'
TIMES = np.arange(-50, 201) / 1e3
HABITUATION = '[analysis]\nepoch = ["-50 ms", "170 ms"]\nhabituation.bin = "5 s"\n'
SAME_NAME = '[[blocks]]\nname = "one"\ntrials = 40\ninterval = "300 ms"\nmix = { standard = 1 }\n'


def succeed(*arguments):
    ran = rigctl(*arguments)
    assert ran.status == 0, ran.err
    return ran.out


def analysed(folder, info, response, keys, noise):
    """Conditions a and b have the same twenty trials, so what suits each also suits both together."""
    trials = noise * np.random.default_rng(0).standard_normal((len(response), 22, 300))
    trials[:, 1:-1, : len(TIMES)] += response[:, None]
    data = trials.repeat(2, axis=1).reshape(len(response), -1)
    codes = np.zeros((1, data.shape[1]))
    for trial in range(2, 42):
        codes[0, 300 * trial + 50 : 300 * trial + 55] = 1 + trial % 2
    trigger = mne.io.RawArray(codes, mne.create_info(["STI101"], 1000, "stim"), verbose="error")
    raw = mne.io.RawArray(data, info, verbose="error").add_channels([trigger], force_update_info=True)
    raw.save(folder / "p1_raw.fif", verbose="error")
    protocol = write(folder, "p.toml", HEAD + 'contrasts.d = { of = "a", minus = "b" }\n' + keys)
    succeed("analyze", folder / "p1_raw.fif", "--protocol", protocol, "--out", folder / "p1")
    succeed("group", folder / "p1", "--protocol", protocol, "--jobs", 1, "--out", folder / "group")
    return folder / "p1"


def measures(folder, name):
    rows = [row for row in events_of(folder, name) if row["condition"] in "ab"]
    return [float(row[key]) for row in rows for key in ("latency_ms", "amplitude")]


def assert_one_value(out):
    named = measures(out, "sources/peaks.tsv")
    assert len(named) == 4
    for folder in (out, out.parent / "group"):
        assert measures(folder, "components.tsv") == pytest.approx(named, rel=1e-4)


def test_a_named_peak_has_one_value(tmp_path):
    wave = bump(TIMES, 0.045, 0.012) + 0.3 * bump(TIMES, 0.05, 0.002)
    keys = 'peaks.P = { of = "gfp", window = ["25 ms", "70 ms"], method = "skewed-gaussian" }'
    info = mne.create_info(["C3", "C4"], 1000, "eeg")
    assert_one_value(analysed(tmp_path, info, np.outer([5e-6, -5e-6], wave), keys, 1e-8))


@pytest.mark.parametrize(
    ("keys", "noise"),
    [('noisy_channels.window = ["30 ms", "60 ms"]', 1e-6), ('tms.sound.window = ["10 ms", "150 ms"]', 1e-8)],
    ids=["noisy_channels", "tms"],
)
def test_comparisons_and_groups_take_the_prepared_data(tmp_path, keys, noise):
    info = load_sensors("biosemi32")
    info = mne.pick_info(info, mne.pick_types(info, eeg=True))
    response = touch(info)[0].data
    response[5] += 3 * noise * np.sin(2 * np.pi * 83 * TIMES)  # too little for a bad channel
    peak = '\npeaks.P = { of = "gfp", window = ["30 ms", "55 ms"] }'
    assert_one_value(analysed(tmp_path, info, response, keys + peak, noise))


@pytest.fixture
def average(tmp_path):
    info = load_sensors("neuromag306")
    evoked = touch(mne.pick_info(info, mne.pick_types(info, meg="mag")), nave=4)[0]
    evoked.filter(None, 70, method="iir", verbose="error")  # neighbouring samples share their noise
    evoked.info["description"] = SIMULATED
    evoked.save(tmp_path / "one-ave.fif", verbose="error")
    return tmp_path / "one-ave.fif"


def test_fit_keeps_the_simulated_mark(average, tmp_path):
    protocol = write(tmp_path, "p.toml", HEAD + 'peaks.P = { of = "gfp", window = ["30 ms", "55 ms"] }')
    succeed("fit", average, "--protocol", protocol, "--out", tmp_path / "fit")
    assert json_of(tmp_path / "fit")["simulated"] is True
    assert "This session is simulated" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")


def test_a_bem_and_a_sphere_give_confidence_volumes_of_the_same_order(average):
    """In noise that outweighs the difference of the heads, which would rightly widen one of them."""
    (evoked,) = mne.read_evokeds(average, verbose="error")
    noise = mne.filter.filter_data(
        np.random.default_rng(1).normal(0, 1e-13, evoked.data.shape),
        1000,
        None,
        70,
        method="iir",
        verbose="error",
    )
    evoked.data += noise
    evoked.save(average, overwrite=True, verbose="error")
    window = ("fit", average, "--window", "35ms", "50ms", "--noise", "baseline", "--json", "--head")
    sphere, bem = (json.loads(succeed(*window, h))[0]["confidence_volume_mm3"] for h in ("sphere", "bem"))
    assert 1 / 3 < bem / sphere < 3


@pytest.mark.parametrize("action", [None, Action.SKIP, Action.REPEAT])
def test_habituation_starts_again_where_a_block_began(tmp_path, action):
    waiting = [action] if action else []

    def acts(status):
        return [waiting.pop()] if waiting and status.progress and status.progress.trial >= 7 else []

    protocol = touch_protocol(10, '"300 ms"', more=SAME_NAME, analysis=HABITUATION)
    plan = plan_of(protocol, touch_rig(more=STREAM))
    simulate(plan, tmp_path / "live", operator=ScriptedOperator(acts=acts))
    succeed("analyze", tmp_path / "live", "--out", tmp_path / "again")
    assert not waiting
    expected = Counter()
    for row in events_of(tmp_path / "live"):
        if row["trial"] == "1":
            start = float(row["onset"])
        if row["outcome"] == "accepted" and row["trial_type"] == "standard":
            expected[int((float(row["onset"]) - start) // 5) + 1] += 1
    for folder in ("live", "again"):
        rows = [row for row in events_of(tmp_path / folder, "minutes.tsv") if "standard" in row["condition"]]
        assert {int(row["bin"]): int(row["trials"]) for row in rows} == expected
