"""Whole sessions with trains, sequences and tasks: what is logged, sorted, answered and exported."""

import csv

import mne
import numpy as np
import pytest

from rigctl.protocol.thresholds import Thresholds
from rigctl.session.control.states import Action
from rigctl.session.run.resume import request_to_resume
from rigctl.session.run.running import run_session
from rigctl.sim.participant import Person
from rigctl.views.words import task_words
from tests.support.commands import rigctl
from tests.support.files import PAD, STREAM, electric_rig, events_of, json_of, plan_of, touch_rig, write
from tests.support.paradigms import (
    BURST,
    TAGGING,
    TASK_RIG,
    TWO_HANDS,
    YES_NO,
    nothing,
    protocol,
    sequence,
    shock,
    tap,
    train,
)
from tests.support.sessions import ScriptedOperator, lab_for, link_for, simulate

EPOCH = (
    '[analysis]\nepoch = ["-50 ms", "200 ms"]\nbaseline = ["-50 ms", "-5 ms"]\nartifact = ["-2 ms", "6 ms"]\n'
)
RECORDED = TASK_RIG + STREAM
SORTED = """
conditions.deviant = { block = "one", repetition = 1 }
conditions.standard = { block = "one", repetition = "last" }
conditions.late-weak = { stimulus = "weak", repetition = [3, 9], trials = [11, 40] }
conditions.after-weak = { previous = "weak" }
contrasts.mismatch = { of = "deviant", minus = "standard" }
"""


def detection(method, trials):
    adapt = f'adapt = {{ stimulus = "near", method = "{method}" }}'
    sorting = (
        'conditions.hit = { stimulus = "near", response = "yes" }\nconditions.silent = { response = "none" }'
    )
    block = f"mix = {{ near = 0.8, catch = 0.2 }}\n{YES_NO}\n{adapt}"
    return protocol(
        shock("near", 1, "4 mA") + nothing("catch", 2), block, "", trials, '"1.5 s"', EPOCH + sorting
    )


def test_further_conditions_hold_the_right_trials_live_offline_and_in_another_labs_file(tmp_path):
    stimuli = shock("weak", 1, "3 mA") + shock("strong", 2, "6 mA")
    text = protocol(
        stimuli,
        'roving = { stimuli = ["weak", "strong"], run = [1, 5] }',
        "",
        40,
        '"300 ms"',
        EPOCH.replace('artifact = ["-2 ms", "6 ms"]\n', "") + SORTED,
    )
    operator, out = ScriptedOperator(), tmp_path / "s"
    finished = simulate(plan_of(text, RECORDED), out, operator=operator, look_every=1.0)
    names = np.array([row.trial_type for row in finished.rows])
    is_first, is_last = np.append(True, names[1:] != names[:-1]), np.append(names[1:] != names[:-1], True)
    chosen = {
        "deviant": is_first,
        "standard": is_last,
        "late-weak": (names == "weak") & ~is_first & ~np.roll(is_first, 1) & (np.arange(40) >= 10),
        "after-weak": np.append(False, names[:-1] == "weak"),
    }
    assert operator.status.conditions["deviant"].accepted >= is_first.sum() - 1
    assert rigctl("export", out, "--out", tmp_path / "bids").status == 0
    fif = next(path for path in (tmp_path / "bids").rglob("*_eeg.*") if path.suffix in (".vhdr", ".fif"))
    marked = write(tmp_path, "p.toml", text)
    assert rigctl("analyze", fif, "--protocol", marked, "--out", tmp_path / "again").status == 0
    raw, samples = mne.io.read_raw(fif, verbose="error"), np.array([row.sample for row in finished.rows])
    for name, members in chosen.items():
        events = np.column_stack([samples[members], np.tile([0, 1], (members.sum(), 1))])
        theirs = mne.Epochs(
            raw, events, tmin=-0.05, tmax=0.2, baseline=(-0.05, -0.005), verbose="error"
        ).average()
        for folder in (out, tmp_path / "again"):
            ours = mne.read_evokeds(folder / "average-ave.fif", name, verbose="error")
            assert ours.nave == members.sum()
            np.testing.assert_allclose(ours.data, theirs.data, atol=1e-9)
    assert json_of(out)["conditions"]["deviant"]["further"]


@pytest.mark.parametrize(
    "filters", ["", 'highpass = { cutoff = "1 Hz", slope = "6 dB/oct" }', 'clean.notch = ["50 Hz"]']
)
def test_the_artefact_of_every_pulse_is_bridged(tmp_path, filters):
    peaks = []
    for name, analysis in (("left", EPOCH.replace('artifact = ["-2 ms", "6 ms"]\n', "")), ("bridged", EPOCH)):
        text = protocol(shock("a", 1, "8 mA", train(5, 40)), "a", "", 10, '"500 ms"', analysis + filters)
        results = simulate(plan_of(text, electric_rig(site=BURST, more=STREAM)), tmp_path / name).results
        bends = np.abs(np.diff(results.conditions["one/a"].average[:16], 2)).max(axis=0)
        peaks.append(np.array([bends[49 + 25 * pulse :][:3].max() for pulse in range(5)]))
    assert (peaks[1] < 0.02 * peaks[0]).all()


def test_steps_and_trains_are_columns_and_a_step_without_a_code_is_averaged(tmp_path):
    analysis = '[analysis]\nepoch = ["-50 ms", "1 s"]\nconditions.second = { sequence = "both", step = 2 }'
    finished = simulate(plan_of(TAGGING + analysis, TWO_HANDS + STREAM), out := tmp_path / "s")
    keys = ("trial", "sequence", "step", "pulses", "rate", "value", "outcome")
    assert [[row[key] for key in keys] for row in events_of(out)[2:4]] == [
        ["2", "both", "1", "20", "20.000000", "1", "accepted"],
        ["2", "both", "2", "26", "26.000000", "0", "accepted"],
    ]
    assert [row.sample for row in finished.rows[::2]] == [row.sample for row in finished.rows[1::2]]
    assert finished.results.conditions["second"].accepted == 4
    assert not finished.results.overview.alarms
    assert rigctl("export", out, "--out", tmp_path / "bids").status == 0
    with next((tmp_path / "bids").rglob("*_events.tsv")).open() as file:
        row = list(csv.DictReader(file, delimiter="\t"))[1]
    assert (row["sequence"], row["step"], row["pulses"], float(row["rate"])) == ("both", "2", "26", 26)


@pytest.mark.parametrize("method", ["staircase", "psi"])
def test_an_adaptive_block_finds_the_threshold_and_sorts_by_the_answers(tmp_path, method):
    operator = ScriptedOperator()
    finished = simulate(plan_of(detection(method, 70), RECORDED), tmp_path, operator=operator)
    rows, (found,) = finished.rows, json_of(tmp_path)["behaviour"]
    assert found["threshold_mA"] == pytest.approx(Person.called("s1").thresholds["sensory"] * 1e3, rel=0.08)
    hits = sum((row.trial_type, row.response) == ("near", "yes") for row in rows)
    assert found["hits"] == hits == finished.results.conditions["hit"].accepted
    assert (found["misses"], found["false_alarms"] + found["correct_rejections"]) == (56 - hits, 14)
    assert 400 < found["response_time_ms"] < 600
    assert task_words(operator.status)[0].startswith(f"hits {hits}, misses {56 - hits}, false alarms")
    felt = {
        round(r["strengths"][0] * 1e3, 2)
        for s in json_of(tmp_path, "truth.json")["sources"]
        for r in s["responses"]
    }
    assert all(any(0 <= row.current - one < 0.02 for row in rows if row.current) for one in felt)
    assert not finished.results.overview.alarms


def test_a_pair_of_pulses_gets_one_answer(tmp_path):
    adapt = 'adapt = { stimulus = "a", method = "staircase", start = "4 mA", step = "0.2 mA", down = 2 }'
    block, pair = f"mix = {{ aa = 1.0 }}\n{YES_NO}\n{adapt}", sequence("aa", "a", ("a", '"60 ms"'))
    rows = simulate(plan_of(protocol(shock("a", 1), block, pair, 5, '"2 s"'), TASK_RIG), tmp_path).rows
    assert [(row.response, row.current) for row in rows[::2]] == [("yes", n) for n in (4, 4, 3.8, 3.8, 3.6)]


def test_a_resumed_staircase_goes_on_where_it_was(tmp_path):
    operator = ScriptedOperator(acts=lambda s: [Action.ABORT] * bool(s.answers and s.answers["trials"] == 12))
    text = detection("staircase", 20).partition("[analysis]")[0]
    simulate(plan_of(text, TASK_RIG), tmp_path, operator=operator)
    order = request_to_resume(tmp_path)
    rows = run_session(order, lab_for(order), link_for()).rows
    assert [row.trial for row in rows] == list(range(1, 21))
    assert next(row.current for row in rows[12:] if row.current) == pytest.approx(
        operator.status.answers["next_mA"]
    )


def test_a_sequence_that_a_pause_cut_is_not_averaged_or_finished_later(tmp_path):
    text = protocol(tap("a", 1) + tap("b", 2), "ab", sequence("ab", "a", ("b", '"2 s"')), 3, '"3 s"', EPOCH)
    turns = []

    def acts(status):
        turns.append(status.phase)
        return [Action.PAUSE] * (turns.count("running") == 18 and turns[-1] == "running") + [
            Action.RESUME
        ] * (status.phase == "paused")

    finished = simulate(plan_of(text, touch_rig(more=STREAM)), tmp_path, operator=ScriptedOperator(acts=acts))
    assert [(row.status, row.pulses) for row in finished.rows[2:4]] == [("cut", 1), ("cut", 0)]
    assert [row.outcome for row in finished.rows] == ["accepted"] * 2 + ["cut"] * 2 + ["accepted"] * 2
    assert sum(r["count"] for r in json_of(tmp_path, "truth.json")["sources"][0]["responses"]) == 5


def test_a_self_paced_block_follows_the_presses(tmp_path):
    text = protocol(
        tap("a", 1) + nothing("o", 2),
        'mix = { a = 0.5, o = 0.5 }\nwait = { key = 1, delay = "100 ms" }',
        trials=8,
    )
    rows = simulate(plan_of(text, touch_rig(more=PAD)), tmp_path).rows
    intervals = np.diff([row.sent for row in rows])
    assert [row.status for row in rows] == ["delivered"] * 8
    assert 1 < intervals.min() < intervals.max() - 0.1 < 1.6


@pytest.mark.parametrize("method", ["--psi", "--staircase"])
def test_a_threshold_search_needs_only_the_participants_button(tmp_path, method):
    rig, out = write(tmp_path, "rig.toml", TASK_RIG), tmp_path / "t.toml"
    options = ["--site", "left-wrist", "--find", "sensory", "--width", "0.2ms", "--key", 1, method]
    done = rigctl("threshold", "--rig", rig, "--subject", "s1", "--sim", "--yes", "--out", out, *options)
    assert done.status == 0, done.err
    assert "False alarms: " in done.out + done.err
    true = Person.called("s1").thresholds["sensory"]
    assert Thresholds.load(out).sites["left-wrist"].sensory == pytest.approx(true, rel=0.15)
