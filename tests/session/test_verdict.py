"""The verdict, where no alarm decides it, and the report that opens with it. `test_alarms` has the faults."""

import html
import re

import mne
import numpy as np
import pytest

from rigctl.session.control.messages import Draft, Note
from rigctl.session.control.states import Action
from rigctl.views.report.references import REFERENCES
from tests.support.commands import rigctl
from tests.support.files import STREAM, json_of, plan_of, touch_protocol, touch_rig, write
from tests.support.sessions import ScriptedOperator, simulate
from tests.support.xdf import analysed

PROTOCOL = """
format = 1
[stimuli.touch]
marker = "touch"
[analysis]
epoch = ["-100 ms", "200 ms"]
baseline = ["-100 ms", "0 ms"]
reject.amplitude = { eeg = "500 uV", grad = "1000 fT/cm" }
components.N80 = { of = "C4", window = ["60 ms", "100 ms"] }
"""


def recording(folder, *, size=1e-5, flat=(), lost=0):
    """16 electrodes, and 80 touches."""
    names = mne.channels.make_standard_montage("biosemi16").ch_names
    rng, times, onsets = np.random.default_rng(0), np.arange(250 * 82) / 250, np.arange(1, 81)
    data = rng.normal(0, 5e-6, (16, len(times))) + size * np.outer(
        np.cos(range(16)), np.exp(-(((times % 1 - 0.08) / 0.02) ** 2))
    )
    data[np.isin(names, flat)] = 0
    raw = mne.io.RawArray(data, mne.create_info(names, 250, "eeg"))
    raw.set_annotations(mne.Annotations(onsets, 0, "touch") + mne.Annotations([0.5], [lost], "BAD_cable"))
    raw.save(folder / "a_raw.fif")
    return folder / "a_raw.fif"


@pytest.mark.parametrize(
    ("options", "grade", "reason"),
    [
        ({}, "good", "A response stands out in 1 of 1 condition."),
        ({"flat": ["O1"]}, "good", "15 of 16 channels are good."),
        ({"size": 0}, "doubtful", "touch: no response stands out, after 80 accepted trials."),
        ({"flat": ["O1", "O2"]}, "doubtful", "EEG: 2 of 16 are bad."),
        ({"flat": ["O1", "O2", "Oz", "Fz", "Pz"]}, "bad", "EEG: 5 of 16 are bad."),
        ({"flat": ["C4"]}, "bad", "C4 is to be measured, and is bad."),
        ({"lost": 12}, "doubtful", "12 of 80 trials were not delivered or recorded whole"),
        ({"lost": 30}, "bad", "30 of 80 trials were not delivered or recorded whole"),
    ],
)
def test_each_rule(tmp_path, options, grade, reason):
    verdict = analysed(recording(tmp_path, **options), PROTOCOL).verdict.as_json()
    assert verdict["grade"] == grade
    assert any(text.startswith(reason) for text in verdict["reasons"]), verdict


def report_of(folder):
    text = (folder / "report.html").read_text(encoding="utf-8")
    return html.unescape(re.sub(r'src="data:[^"]*"', "", text.partition("<body>")[2]))


def test_a_clean_report_opens_with_the_verdict_and_the_component_and_ends_with_true_methods(tmp_path):
    done = rigctl(
        "analyze",
        recording(tmp_path),
        "--protocol",
        write(tmp_path, "p.toml", PROTOCOL),
        "--out",
        tmp_path / "out",
    )
    assert "Verdict: good. 80 of 80 trials are accepted." in done.out
    report = report_of(tmp_path / "out")
    assert 'class="warning"' not in report
    assert 'class="alarm"' not in report
    assert report.index("<b>Good.</b>") < report.index("<td>N80</td>") < report.index("<h2>Methods")
    methods = report.partition("<h2>Methods</h2>")[2]
    for sentence in (
        "The recording had 16 EEG channels, at 250 Hz.",
        "Epochs were cut from -100 to 200 ms and lost their mean from -100 to 0 ms.",
        "The EEG's reference was as recorded.",
        "Trials were rejected for a range over 500 µV in EEG.",
        "N80 was the largest peak of C4 from 60 to 100 ms.",
    ):
        assert sentence in methods
    assert not re.search("simulated|gradiometer|dipole|high-pass|head|stimuli", methods)
    assert [short for short, full in REFERENCES.items() if full in methods] == [
        "Gramfort et al. 2013",
        "Luck et al. 2021",
    ]


def test_an_abort_makes_a_session_doubtful_and_keeps_a_half_typed_note(tmp_path):
    script = {4: [Draft("clip"), Note("clip checked")], 8: [Draft("she says the l")], 12: [Action.ABORT]}

    def act(status):
        return script.pop(status.progress.trial, []) if status.progress else []

    simulate(
        plan_of(touch_protocol(40), touch_rig(more=STREAM)), tmp_path, operator=ScriptedOperator(acts=act)
    )
    assert re.findall("note: (.*)", (tmp_path / "log.tsv").read_text()) == ["clip checked", "she says the l"]
    ending = "The session ended early: the operator aborted. rigctl resume gives the remaining trials."
    assert ending in json_of(tmp_path)["verdict"]["reasons"]
    rigctl("analyze", tmp_path, "--out", tmp_path / "again")
    assert json_of(tmp_path / "again")["verdict"] == json_of(tmp_path)["verdict"]
