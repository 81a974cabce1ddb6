"""Each fault, mid-pulse, in real processes. The emulators say what reached the participant."""

import signal
import sys
import time

import psutil
import pytest

from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.rig import Rig
from rigctl.stimulation.messages import Connected, Ended, Run
from rigctl.stimulation.process import StimulationProcess
from rigctl_drivers.registry import find_driver
from rigctl_drivers.server import EmulatorServer
from tests.support.commands import wait_for
from tests.support.files import events_of, json_of, touch_rig

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs pseudo-terminals, signals and setsid")

if sys.platform == "linux":
    from tests.support.faults import FAULTS, PROTOCOL, rehearsal


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("fault", "status", "how", "why"),
    [
        ("Ctrl-C", 130, "stopped", "Ctrl-C"),
        ("abort key", 130, "stopped", "aborted"),
        ("SIGTERM to the session", 130, "stopped", "terminate"),
        ("closed terminal", 130, "stopped", "terminal was closed"),
        ("SIGTERM to stimulation", 1, "failed", "terminate"),
        ("SIGKILL to the session", -9, "failed", "session process died"),
        ("SIGKILL to stimulation", 1, "failed", "stimulation process died"),
        ("SIGSTOP to the session", 1, "failed", "session process stopped answering"),
        ("SIGSTOP to stimulation", 1, "failed", "stimulation process stopped answering"),
        ("unplugged trigger box", 1, "failed", "box: "),
    ],
)
def test_all_goes_low_nothing_more_fires_and_the_session_says_why(tmp_path, fault, status, how, why):
    with rehearsal(tmp_path) as run:
        run.reach_mid_pulse()
        wait_for(lambda: run.rises() == 2)  # the valve and its code
        FAULTS[fault](run)
        run.wait_until_safe()
        wait_for(lambda: has_ended(run.stimulation))
        if fault == "SIGSTOP to the session":
            run.session.send_signal(signal.SIGCONT)
        assert run.terminal.process.wait(60) == status, run.terminal.text
        run.wait_until_safe()
        assert run.rises() == 2
    ended = json_of(run.out, "session.json")["ended"]
    assert (ended["how"], ended["unsafe"]) == (how, None)
    assert why in ended["why"]
    assert [row["status"] for row in events_of(run.out)] == ["unconfirmed"]  # it was cut short
    if fault != "SIGKILL to the session":
        assert (run.out / "report.html").exists()


def test_a_valve_that_cannot_be_reached_is_named_loudly(tmp_path):
    with rehearsal(tmp_path) as run:
        run.reach_mid_pulse()
        run.server.unplug("valves")
        run.wait_until_safe("stimulator", "box")
        assert run.terminal.process.wait(60) == 1
        run.terminal.expect("SWITCH OFF THE AIR AND THE STIMULATOR OUTPUT NOW. valves could not be made safe")
    assert "valves" in json_of(run.out, "session.json")["ended"]["unsafe"]
    assert [row["status"] for row in events_of(run.out)] == ["unconfirmed"]


def test_an_electrode_error_ends_the_session_and_puts_the_trial_in_doubt(tmp_path):
    with rehearsal(tmp_path, PROTOCOL.replace("puff = 0.999, shock = 0.001", "shock = 1.0")) as run:
        run.server.fail("stimulator", "electrode")
        run.terminal.answer("Type off", "off")
        run.terminal.answer("Type arm", "arm")
        assert run.terminal.process.wait(60) == 1
        run.wait_until_safe()
        assert run.rises() == 1  # the code alone
    assert "electrode" in json_of(run.out, "session.json")["ended"]["why"]
    assert [row["status"] for row in events_of(run.out)] == ["unconfirmed"]


def test_a_pause_from_the_keyboard_disarms_and_resuming_asks_again(tmp_path):
    with rehearsal(tmp_path) as run:
        run.reach_mid_pulse()
        run.terminal.type("p")
        run.terminal.expect("Paused and disarmed")
        run.wait_until_safe()
        time.sleep(1.5)  # past the next trial's time
        assert run.rises() == 2
        run.terminal.type("r")
        run.terminal.answer("Type arm", "yes", count=2)
        run.terminal.expect("does not match")
        assert not run.look(lambda emulators: emulators["stimulator"].armed)
        run.terminal.answer("does not match", "arm")
        wait_for(lambda: run.rises() == 4)


def test_an_exception_in_the_stimulation_process_closes_the_valve(tmp_path):
    emulators = {
        name: find_driver(driver)("unused").emulator()
        for name, driver in (("valves", "triggerbox"), ("box", "biosemi"))
    }
    with EmulatorServer(emulators) as server:
        (account := tmp_path / "account").touch()
        process, reports = StimulationProcess(Rig.parse(touch_rig(**server.ports), "lab.toml"), account), []

        def heard(kind):
            reports.extend(process.receive(0.01))
            return next((report for report in reports if isinstance(report, kind)), None)

        wait_for(lambda: heard(Connected))
        run = Run(((0.0, Cue(doses=(Dose(site="left-index-1", kind="touch", length=1.0),))),))
        process.send(run)
        wait_for(lambda: heard(Ended) or emulators["valves"].levels[1])
        process.send(run)  # a second run during the first is a programming error
        assert "RuntimeError" in wait_for(lambda: heard(Ended)).fault
        with server.locked():
            assert [change.level for change in emulators["valves"].changes] == [5, 0]
