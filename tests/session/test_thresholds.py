import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigctl.errors import Refusal
from rigctl.protocol.plan import vet_thresholds
from rigctl.protocol.rig import Rig
from rigctl.protocol.thresholds import Thresholds
from rigctl.session.control.supervisor import Supervisor
from rigctl.session.run.preparing import confirm_old_thresholds
from rigctl.session.threshold.finder import Wanted, find_thresholds
from rigctl.session.threshold.search import Method, Search
from rigctl.session.threshold.store import Store
from rigctl.sim.participant import Person
from rigctl.sim.virtual_clock import VirtualLab
from rigctl.sim.world import Scene
from tests.support.commands import rigctl
from tests.support.files import STREAM, electric_protocol, electric_rig, json_of, plan_of, write
from tests.support.sessions import FEW_SENSORS, ScriptedOperator, link_for

BY_THRESHOLD = electric_protocol("{ motor = 1.25, sensory = -0.25 }")
STORED = f"""
format = 1
subject = "s1"
[sites.left-wrist]
sensory = "2 mA"
motor = "6 mA"
date = {datetime.date.today()}
stimulator = "rehamove3"
width = "0.2 ms"
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """A pulse that hurt is noted in the working folder."""
    monkeypatch.chdir(tmp_path)


def lab_of(rig):
    return VirtualLab(Scene(rig=Rig.parse(rig, "lab.toml"), seed=0, ideal=True, sensors=FEW_SENSORS))


@settings(deadline=None, max_examples=20)
@given(st.lists(st.booleans(), max_size=25))
def test_no_answers_take_psi_more_than_a_step_above_its_strongest_pulse(answers):
    search, strongest = Search(Method.PSI, 0.5, 0.5, 0.1), 0
    for answer in answers:
        strongest = max(strongest, search.level)
        search.answer(answer)
        assert 0.1 <= search.level <= strongest + 0.5 + 1e-9


@given(st.sampled_from([Method.ASCENDING, Method.STAIRCASE]), st.lists(st.booleans(), max_size=60))
def test_no_answers_make_a_step_up_larger_than_asked(method, answers):
    search = Search(method, 0.5, 0.5, 0.1)
    for answer in answers:
        before = search.level
        search.answer(answer)
        assert 0.1 <= search.level <= before + 0.5 + 1e-9
        assert search.level <= before or not answer


@pytest.mark.parametrize(("method", "expected"), [(Method.ASCENDING, 3.5), (Method.STAIRCASE, 3.2)])
def test_a_sharp_threshold_is_found(method, expected):
    search = Search(method, 0.5, 0.5, 0.05)
    while search.threshold is None:
        search.answer(search.level >= 3.2)
    assert search.threshold == pytest.approx(expected, abs=0.15)


def test_the_virtual_participant_answers_and_a_session_takes_its_currents_from_the_file(tmp_path):
    protocol, file = write(tmp_path, "p.toml", BY_THRESHOLD), tmp_path / "t.toml"
    result = rigctl("threshold", protocol, "--sim", "--subject", "s1", "--staircase", "--out", file)
    assert result.status == 0, result.err
    stored, truth = Thresholds.load(file), Person.called("s1").thresholds
    site = stored.sites["left-wrist"]
    assert (stored.simulated, site.date, site.width, site.stimulator) == (
        True,
        datetime.date.today(),
        2e-4,
        "hand-set",
    )
    assert [site.sensory, site.motor] == pytest.approx([truth["sensory"], truth["motor"]], abs=0.5e-3)
    options = ["--subject", "s1", "--thresholds", file, "--sensors", FEW_SENSORS, "--out", tmp_path / "s"]
    assert rigctl("simulate", protocol, *options).status == 0
    (dose,) = json_of(tmp_path / "s", "session.json")["doses"]["median"]
    assert float(dose.split()[1]) == pytest.approx(1e3 * (1.25 * site.motor - 0.25 * site.sensory))
    assert (
        "holds the simulated" in rigctl("threshold", protocol, "--sim", "--subject", "s2", "--out", file).err
    )


def test_a_rehearsal_at_a_terminal_asks_as_a_real_search_does(tmp_path):
    rig, file = write(tmp_path, "rig.toml", electric_rig("rehamove3", more=STREAM)), tmp_path / "t.toml"
    options = ["--sim", "--subject", "s1", "--site", "left-wrist", "--find", "sensory", "--width", "0.2ms"]
    pytest.importorskip("termios", reason="needs a pseudo-terminal")
    from tests.support.faults import Terminal

    terminal = Terminal("threshold", "--rig", rig, "--out", file, *options)
    try:
        terminal.answer("Type off", "off")
        terminal.answer("Type arm", "arm")
        for count, answer in enumerate("nyy", 1):
            terminal.answer("feel it?", answer, count)
        assert terminal.process.wait(60) == 0, terminal.text
    finally:
        terminal.process.kill()
        terminal.close()
    stored = Thresholds.load(file)
    assert (stored.simulated, stored.sites["left-wrist"].sensory) == (True, 1e-3)


def test_the_search_ends_at_the_rigs_limit_and_keeps_what_it_found(tmp_path):
    store = Store(tmp_path / "t.toml", "s1", True)
    wanted = Wanted(site="left-wrist", names=("sensory", "motor"), width=2e-4)
    ending = find_thresholds(
        [wanted], lab_of(electric_rig("rehamove3").replace("20 mA", "4 mA")), link_for(), store
    )
    assert ending.how == "failed"
    assert "4.5 mA is above the 4 mA" in ending.why
    site = Thresholds.load(store.path).sites["left-wrist"]
    assert (site.sensory is not None, site.motor) == (True, None)
    log = store.path.with_suffix(".log.tsv").read_text().splitlines()
    levels = [float(line.split(", ")[1].split()[0]) for line in log if "\tpulse:" in line]
    assert (max(levels), np.diff(levels).max()) == (4, 0.5)


def test_a_staircase_in_which_every_pulse_is_reported_finds_nothing(tmp_path):
    lab, store = lab_of(electric_rig()), Store(tmp_path / "t.toml", "s", True)
    lab.participant_reports = lambda: {"sensory"}
    wanted = Wanted(site="left-wrist", names=("sensory",), width=2e-4, method=Method.STAIRCASE)
    ending = find_thresholds([wanted], lab, link_for(), store)
    assert (ending.how, "weakest pulse" in ending.why, store.path.exists()) == ("failed", True, False)


def test_a_pulse_that_hurts_ends_the_search(tmp_path):
    lab = lab_of(electric_rig("rehamove3"))
    lab.participant_reports = lambda: None
    operator = ScriptedOperator(
        lambda text: "off" if "Type off" in text else "arm" if "Type arm" in text else "nh"["1.5 mA" in text]
    )
    ending = find_thresholds(
        [Wanted(site="left-wrist", names=("motor",), width=2e-4)],
        lab,
        link_for(operator),
        Store(tmp_path / "t.toml", "s", True),
    )
    assert (ending.how, "1.5 mA for 0.2 ms hurt" in ending.why) == ("stopped", True)
    assert lab.world.emulators["stimulator"].at_rest


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--step", "2mA"], "No step up may be larger"),
        (["--start", "9mA"], "--start"),
        (["--step", "0.5"], "no unit"),
        (["--width", "5ms"], "above the 2 ms"),
    ],
)
def test_a_bold_search_is_refused(tmp_path, options, cause):
    rig = write(tmp_path, "rig.toml", electric_rig(more='[streams.eeg]\nname = "EEG"'))
    result = rigctl(
        "threshold",
        "--rig",
        rig,
        "--sim",
        "--subject",
        "s",
        "--site",
        "left-wrist",
        "--width",
        "0.2ms",
        *options,
        "--out",
        tmp_path / "t.toml",
    )
    assert (result.status, cause in result.err) == (2, True), result.err


def vetted(text):
    return vet_thresholds(
        plan_of(BY_THRESHOLD, electric_rig("rehamove3"), thresholds=Thresholds.parse(text, "t.toml")), "s1"
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"s1"', '"s1"\nsimulated = true', "simulation"),
        ('"s1"', '"s2"', 'belong to "s2"'),
        ("rehamove3", "ds5", 'found with "ds5"'),
        ("0.2 ms", "0.5 ms", "found with 0.5 ms"),
        ('stimulator = "rehamove3"', "", "not named"),
    ],
)
def test_a_real_session_refuses_thresholds_that_are_not_its_own(old, new, cause):
    assert vetted(STORED) == []
    with pytest.raises(Refusal, match=cause):
        vetted(STORED.replace(old, new))


def test_thresholds_of_another_day_are_asked_about_even_with_yes():
    old = vetted(STORED.replace(str(datetime.date.today()), "2020-01-01"))
    operator = ScriptedOperator(lambda _: "")
    with pytest.raises(Refusal, match="another day"):
        confirm_old_thresholds(old, Supervisor(lab_of(electric_rig()), link_for(operator, yes=True)))
    assert "left-wrist (2020-01-01)" in operator.asked[0]


def test_a_staircase_halves_its_step_and_averages_its_last_four_reversals():
    search, levels = Search(Method.STAIRCASE, 1, 1, 0.05), []
    while search.threshold is None:
        levels.append(search.level)
        search.answer(search.level > 2.7)
    assert levels == [1, 2, 3, 2, 2.5, 3, 2.5, 3, 2.5]
    assert search.threshold == 2.75


def test_thresholds_belong_to_the_stimulator_that_the_site_names():
    stored = Thresholds.parse(STORED.replace("rehamove3", "ds7a-1"), "t.toml")
    same, other = (electric_rig(site=f'stimulator = "{name}"') for name in ("ds7a-1", "ds7a-2"))
    assert vet_thresholds(plan_of(BY_THRESHOLD, same, thresholds=stored), "s1") == []
    with pytest.raises(Refusal, match='the rig has "ds7a-2"'):
        vet_thresholds(plan_of(BY_THRESHOLD, other, thresholds=stored), "s1")
