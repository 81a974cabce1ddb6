"""A script's own trials, judged at emulators on real ports."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest

import rigctl
from rigctl.acquisition.aligned.reconciler import Reconciler, Sent
from rigctl.acquisition.aligned.triggers.detector import RecordedTrigger
from rigctl.acquisition.markers import Legend, TrialMarker
from rigctl.protocol.cues import Cue, Dose
from rigctl.session.run.scripted import with_every_trial
from rigctl.stimulation.messages import Arm, Give, Opened, Pause, Refused, Run
from rigctl_drivers import BioSemi, RehaMove3, TriggerBox
from rigctl_drivers.server import EmulatorServer
from tests.rigbox.measures import RIG as RIGBOX
from tests.stimulation.test_executor import SHOCK, TOUCH, Bench
from tests.support import commands
from tests.support.files import (
    TMS_RIG,
    electric_protocol,
    electric_rig,
    events_of,
    json_of,
    plan_of,
    touch_protocol,
    touch_rig,
    write,
)

SECOND_BLOCK = '[[blocks]]\nname = "two"\ntrials = 2\ninterval = "1 s"\nmix = { pair = 1 }\n'
PAIR = '[sequences]\npair = [{ stimulus = "standard" }, { stimulus = "deviant", after = "100 ms" }]\n'


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    devices = {"valves": TriggerBox("x"), "box": BioSemi("x"), "stimulator": RehaMove3("x")}
    with EmulatorServer({name: device.emulator() for name, device in devices.items()}) as server:
        rig = touch_rig(server.ports["valves"], server.ports["box"])
        write(tmp_path, "lab.toml", rig.replace("lines = [1]", 'lines = [1]\nmax_rate = "0.2 Hz"'))
        write(tmp_path, "p.toml", touch_protocol(5, '"6 s"'))
        write(tmp_path, "shocks.toml", electric_protocol())
        write(
            tmp_path, "wrist.toml", electric_rig("rehamove3", server.ports["stimulator"], server.ports["box"])
        )
        yield server


def rises(server, device):
    with server.locked() as emulators:
        return [(change.line, change.time) for change in emulators[device].changes if change.level > 0]


def connect(protocol="p.toml", rig="lab.toml", **options):
    return rigctl.connect(protocol, rig=rig, subject="s", out="s", yes=True, window=False, **options)


def test_a_script_gives_what_it_asks_for_and_nothing_over_a_limit(server, tmp_path):
    with connect() as lab:
        first = lab.give("deviant")
        with pytest.raises(rigctl.Refusal, match=r"above the 0\.2 Hz.*It was not given"):
            lab.give("deviant")
        with pytest.raises(rigctl.Refusal, match=r'no "standrd" in its mix.*standard'):
            lab.give("standrd")
        with pytest.raises(rigctl.Refusal, match="too late"):
            lab.give("standard", at=time.perf_counter())
        with pytest.raises(rigctl.Refusal, match="perf_counter"):
            lab.give("standard", at=time.time())
        time.sleep(1.5)  # longer than any watchdog
        second = lab.give("standard", at=(due := time.perf_counter() + 0.5))
    assert [line for line, _ in rises(server, "valves")] == [1, 2]
    assert [line for line, _ in rises(server, "box")] == [2, 1]
    np.testing.assert_allclose(
        [time for _, time in rises(server, "box")], [first.onset, second.onset], atol=0.1
    )
    assert due <= second.onset
    assert lab.session.events[["trial", "trial_type"]].values.tolist() == [[1, "deviant"], [2, "standard"]]
    assert json_of(tmp_path / "s", "session.json")["ended"]["how"] == "completed"
    with pytest.raises(rigctl.Refusal, match="has ended"):
        lab.give("standard")


def test_a_rehearsal_is_recorded_and_averaged_by_block(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "p.toml", touch_protocol(more=SECOND_BLOCK + PAIR))
    with connect(rig=None, sim=True, sensors="biosemi16") as lab:
        for _ in range(3):
            lab.give("standard")
            time.sleep(0.25)
        lab.start_block("two")
        lab.give("pair")
    events, conditions = lab.session.events, lab.session.results["conditions"]
    assert events.step.tolist()[3:] == [1, 2]
    assert events.planned.diff().iloc[-1] == pytest.approx(0.1)
    presented = {name: own["presented"] for name, own in conditions.items() if own["presented"]}
    assert presented == {"one/standard": 3, "two/standard": 1, "two/deviant": 1}


def test_no_script_arms_a_stimulator(server):
    script = (
        "import rigctl; rigctl.connect('shocks.toml', rig='wrist.toml', subject='s', yes=True, window=False)"
    )
    done = subprocess.run([sys.executable, "-c", script], input="off\narm\n", capture_output=True, text=True)
    assert "only a person can arm one" in done.stderr
    assert not rises(server, "stimulator")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a pseudo-terminal")
def test_a_person_arms_pauses_and_stops_a_script_that_has_no_main_guard(server, tmp_path):
    from tests.support import faults

    script = """import time, rigctl
try:
    with rigctl.connect("shocks.toml", rig="wrist.toml", subject="s", out="s", yes=True, window=False) as lab:
        while True:
            lab.give("median", at=time.perf_counter() + 0.3)
except rigctl.Stopped as stop:
    open("told.txt", "w").write(str(stop))
"""
    terminal = faults.Terminal(write(tmp_path, "script.py", script), command=[sys.executable], cwd=tmp_path)
    try:
        terminal.answer("Type off", "off")
        terminal.answer("Type arm", "arm")
        commands.wait_for(lambda: len(rises(server, "stimulator")) >= 3)
        terminal.type("p")
        commands.wait_for(lambda: not server._emulators["stimulator"].armed)
        given = len(rises(server, "stimulator"))
        time.sleep(1.2)
        terminal.type("r")
        commands.wait_for(lambda: "resumed" in (tmp_path / "s" / "log.tsv").read_text())
        time.sleep(0.5)
        assert len(rises(server, "stimulator")) == given
        terminal.type("arm\r")
        commands.wait_for(lambda: len(rises(server, "stimulator")) >= given + 2)
        terminal.type("q")
        assert terminal.process.wait(60) == 0
    finally:
        terminal.process.kill()
        terminal.close()
    assert "the operator aborted" in (tmp_path / "told.txt").read_text()
    assert server._emulators["stimulator"].at_rest
    assert (
        len(rises(server, "stimulator"))
        <= len(events_of(tmp_path / "s"))
        <= len(rises(server, "stimulator")) + 1
    )


@pytest.mark.parametrize(
    ("end", "why"), [("1 / 0", "raised ZeroDivisionError"), ("os._exit(9)", "without closing")]
)
def test_a_script_that_crashes_ends_its_session_and_keeps_its_trials(server, tmp_path, end, why):
    options = "rig='lab.toml', subject='s', out='s', window=False"
    script = f"import os, rigctl\nwith rigctl.connect('p.toml', {options}) as lab:"
    done = subprocess.run(
        [sys.executable, "-c", f"{script}\n lab.give('standard'); {end}"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    assert done.returncode in (1, 9)
    assert b"Stopped" not in done.stderr
    ended = commands.wait_for(lambda: json.loads((tmp_path / "s" / "session.json").read_text())["ended"])
    assert (ended["how"], why in ended["why"]) == ("stopped", True)
    assert len(events_of(tmp_path / "s")) == len(rises(server, "valves")) == 1
    assert "no plan to resume" in commands.rigctl("resume", "s").err


@pytest.mark.parametrize("rig", [touch_rig(), RIGBOX], ids=["host", "rigbox"])
def test_an_open_run_keeps_the_times_that_it_is_given(rig):
    bench = Bench(rig)
    bench.executor.obey(Run(((0.0, TOUCH),), is_open=True))
    assert bench.reports == [Opened()]
    for number in (1, 2):
        bench.executor.obey(Give(((0.0, TOUCH),), (None,), due := bench.clock.now() + 0.06 * number**5))
        bench.work(until=lambda number=number: len(bench.delivered()) == number)
        assert bench.edges("box")[-1] == pytest.approx(due, abs=1e-5)
    bench.executor.obey(Give(((0.0, TOUCH),), (None,), bench.clock.now() + 0.5))
    bench.executor.obey(Pause())
    bench.work()
    assert len(bench.delivered()) == 2


@pytest.mark.parametrize("rig", [touch_rig(), RIGBOX], ids=["host", "rigbox"])
def test_a_trial_that_a_stall_keeps_from_its_time_is_mistimed(rig):
    bench = Bench(rig)
    bench.executor.obey(Run(((0.0, TOUCH),), is_open=True))
    bench.executor.obey(Give(((0.0, TOUCH),), (None,), bench.clock.now() + 0.06))
    bench.clock.sleep(0.2)
    bench.work(until=bench.delivered)
    assert bench.delivered()[0].status == "mistimed"


def test_a_scripts_trials_are_paired_with_their_triggers_however_fast_they_come():
    legend = Legend(codes={"a": 1}, sends_codes=True, channel=None, mask=None, shortest_interval=0.0)
    reconciler, decided = Reconciler(legend, 1000.0), []
    for n in range(4):  # the first trigger is lost, and each marker comes after its trigger
        decided += reconciler.feed([], [RecordedTrigger(200 * n + 3, 1)] * (n > 0), (), 200 * n + 10)
        decided += reconciler.feed(
            [Sent(n, TrialMarker("b", "a", None, n + 1, None), 200 * n, None)], [], (), 200 * n + 50
        )
    decided += reconciler.finish()
    assert [(trial.sample, trial.lost) for trial in decided] == [
        (0, "no trigger"),
        (203, None),
        (403, None),
        (603, None),
    ]


def test_a_rare_stimulus_that_a_short_block_did_not_draw_can_be_asked_for():
    plan = with_every_trial(plan_of(touch_protocol(2), touch_rig()))
    assert [step.trial.name for step in plan.blocks[0].steps] == ["standard", "standard", "deviant"]


def test_an_open_run_refuses_tms_until_the_unit_has_recharged():
    bench, dose = Bench(TMS_RIG), Dose(site="right-si", kind="tms", power=45)
    steps, unit = ((0.0, Cue(doses=(dose,))),), bench.emulators["unit"]

    def give_after(seconds):
        end = bench.clock.now() + seconds
        bench.work(until=lambda: bench.clock.now() > end)
        bench.executor.obey(Give(steps, (None,), None))

    bench.executor.obey(Arm((dose,)))
    bench.executor.obey(Run(steps, is_open=True))
    unit._ready_at = bench.clock.now() + 3
    give_after(1)
    assert bench.reports[-1] == Refused("unit has not recharged yet.")
    give_after(3)
    bench.work(until=bench.delivered)
    assert [unit.trigger(edge) for edge in bench.edges("box")] == [45]


def test_an_open_run_gives_only_what_is_armed():
    bench, shock = Bench(electric_rig("rehamove3")), Cue(doses=(SHOCK,))
    bench.executor.obey(Run(((0.0, shock),), is_open=True))
    bench.executor.obey(Give(((0.0, shock),), (None,), None))
    assert bench.reports[-1] == Refused("the stimulator at left-wrist is not armed.")
    bench.executor.obey(Arm((SHOCK,)))
    bench.executor.obey(Pause())
    bench.executor.obey(Give(((0.0, shock),), (None,), None))
    bench.work()
    assert not len(bench.edges("stimulator"))
