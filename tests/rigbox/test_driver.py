"""The driver, the executor and whole sessions, on the compiled firmware and on its emulator."""

import contextlib
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigctl.errors import Refusal
from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.rig import Rig
from rigctl.protocol.task import Wait
from rigctl.session.control.arming import Arming
from rigctl.session.control.states import Phase
from rigctl.session.control.supervisor import Supervisor
from rigctl.session.doctor import Examination
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.virtual_clock import VirtualLab
from rigctl.sim.world import Scene
from rigctl.stimulation.account import Begun, TrialLabel, still_queued
from rigctl.stimulation.executor import Executor
from rigctl.stimulation.messages import Arm, Pause, Pressed, Run
from rigctl.storage.pulses import deliveries_in, read_accounts
from rigctl_drivers import DeviceError, HandshakeFailed, Pulse, Rigbox, Unsupported
from rigctl_drivers.answering import split_replies
from rigctl_drivers.devices.byte_boxes_emulator import TriggerBoxEmulator
from rigctl_drivers.devices.rigbox import frames
from rigctl_drivers.devices.rigbox.emulator import RigboxEmulator
from rigctl_drivers.server import EmulatorServer
from tests.drivers import bench as drivers
from tests.rigbox.measures import RIG, TOUCH, interval_errors
from tests.rigbox.simavr import Firmware
from tests.stimulation.test_executor import SHOCK, Bench
from tests.support.commands import rigctl, started, wait_for
from tests.support.files import STREAM, events_of, json_of, plan_of, touch_protocol, write
from tests.support.paradigms import protocol, sequence, shock
from tests.support.sessions import FEW_SENSORS, ScriptedOperator, lab_for, link_for

WRIST = """[sites.left-wrist]\nkind = "electric"\ndevice = "box"\nlines = [17]\ndelay = "0 ms"
max_current = "20 mA"\nmax_rate = "2 Hz"\nmax_burst = { rate = "500 Hz", pulses = 1000 }\n"""
BESIDE_A_BOX = RIG.replace('[trigger]\ndevice = "box"', '[trigger]\ndevice = "codes"')
BESIDE_A_BOX += '[devices.codes]\ndriver = "biosemi"\nport = "codes"\n'
RECORDED = RIG.replace('"8 ms"', '"8 ms"\nchannel = "STI101"') + STREAM


@pytest.fixture(params=[Firmware, RigboxEmulator], ids=["firmware", "emulator"])
def kind(request):
    return request.param


def bench_of(kind, rig=RIG):
    return Bench(rig, emulators={"box": kind()})


def times(bench, line, high=True, device="box"):
    changes = bench.emulators[device].changes
    return np.array([change.time for change in changes if change.line == line and bool(change.level) == high])


def statuses(bench):
    return [entry.status for entry in bench.delivered()]


@pytest.mark.parametrize("speed", [0.998, 1.002])
def test_intervals_keep_to_100_us_with_a_wrong_clock_and_a_stalling_host(kind, speed):
    intervals, told = interval_errors(kind(speed), seed=1, seconds=60 if kind is Firmware else 200)
    assert np.abs(intervals).max() <= 100e-6
    assert np.abs(told).max() <= 0.001


def test_the_code_marks_the_touch_and_the_account_has_the_boards_times(kind):
    bench = bench_of(kind)
    bench.run([TOUCH] * 20, 0.1)
    np.testing.assert_allclose(times(bench, 1) - times(bench, 9), 0.032, atol=4e-6)
    np.testing.assert_allclose(times(bench, 9, high=False) - times(bench, 9), 0.025, atol=4e-6)
    np.testing.assert_allclose([entry.sent for entry in bench.delivered()], times(bench, 1), atol=5e-4)
    assert bench.emulators["box"].at_rest


def test_the_fastest_burst_comes_whole(kind):
    bench = bench_of(kind, RIG + WRIST)
    burst = Dose(site="left-wrist", kind="electric", length=1e-4, current=0.001, pulses=1000, period=0.002)
    bench.executor.obey(Arm((burst,)))
    bench.run([Cue(doses=(burst,), code=3)], 1)
    np.testing.assert_allclose(np.diff(times(bench, 17)), [0.002] * 999, atol=3e-6)
    assert statuses(bench) == ["delivered"]


def test_three_interleaved_bursts_come_whole(kind):
    sites = ["left-wrist", "left-thumb-1", "left-little-1"]
    rig = RIG + "".join(
        WRIST.replace("left-wrist", s).replace("17", f"{17 + n}") for n, s in enumerate(sites)
    )
    bench = bench_of(kind, rig)
    bursts = [replace(SHOCK, site=site, pulses=40, period=0.002) for site in sites]
    bench.executor.obey(Arm(tuple(bursts)))
    bench.executor.obey(
        Run(
            tuple((n * 0.00025, Cue(doses=(burst,))) for n, burst in enumerate(bursts)),
            labels=tuple(
                TrialLabel(block="b", block_number=1, trial=1, stimulus="s", code=0, step=n)
                for n in (1, 2, 3)
            ),
        )
    )
    bench.work()
    assert [len(times(bench, line)) for line in (17, 18, 19)] == [40] * 3
    assert statuses(bench) == ["delivered"] * 3


def test_a_stall_that_empties_the_queue_is_named(kind):
    bench, burst = bench_of(kind, RIG + WRIST), replace(SHOCK, pulses=500, period=0.002)
    bench.executor.obey(Arm((burst,)))
    bench.run([Cue(doses=(burst,))], 1, until=lambda: len(times(bench, 17)) > 20)
    bench.clock.sleep(0.27)
    with pytest.raises(DeviceError, match="the computer or its USB stalled"):
        bench.work()


def test_currents_on_two_clocks_could_meet_across_the_chest():
    right = WRIST.replace("left-wrist", "right-wrist").replace('"box"', '"other"').replace("17", "1")
    rig = RIG + WRIST + right + '[devices.other]\ndriver = "triggerbox"\nport = "other"\n'
    stimuli = shock("a", 1) + shock("b", 2, site="right-wrist")
    with pytest.raises(Refusal, match="could cross the chest"):
        plan_of(protocol(stimuli, "ab", sequence("ab", "a", ("b", '"50 ms"'))), rig)


@pytest.mark.parametrize(("after", "last"), [(0.07, "delivered"), (-0.02, "cut")])
def test_a_pause_empties_the_queue_and_the_rest_can_still_be_given(kind, after, last):
    bench = bench_of(kind, RIG.replace('delay = "32 ms"', 'delay = "32 ms"\nmax_pulses = 12'))
    bench.run([TOUCH] * 12, 0.2, until=lambda: len(bench.delivered()) == 3)
    moment = bench.delivered()[-1].sent + 0.2 + after
    bench.work(until=lambda: bench.clock.now() > moment)
    assert len(still_queued(bench.entries)) >= 5
    bench.executor.obey(Pause())
    assert bench.emulators["box"].at_rest
    bench.work()
    assert (statuses(bench), still_queued(bench.entries)) == (["delivered"] * 3 + [last], [])
    assert len(times(bench, 9)) == 4
    bench.run([TOUCH] * 8, 0.2)
    assert len(times(bench, 9)) == len(bench.delivered()) == 12


def test_a_host_that_misses_its_heartbeat_accounts_for_what_the_board_gave_alone(kind):
    bench = bench_of(kind)
    bench.run([TOUCH] * 30, 0.1, until=lambda: len(bench.delivered()) == 3)
    bench.clock.sleep(0.6)
    with pytest.raises(DeviceError, match="box: it heard nothing from this computer for 300 ms") as fault:
        bench.work()
    assert not bench.executor.end(fault.value).unreached
    assert len(times(bench, 9)) == len(bench.delivered()) == 6
    assert statuses(bench)[:5] == ["delivered"] * 5
    assert not still_queued(bench.entries)


@pytest.mark.parametrize("fault", ["silent", "restart"])
def test_what_a_lost_board_held_is_unconfirmed(kind, fault):
    bench = bench_of(kind)
    bench.run([TOUCH] * 30, 0.2, until=lambda: len(bench.delivered()) == 3)
    bench.emulators["box"].fail(fault)
    with pytest.raises(DeviceError) as error:
        bench.work()
    bench.executor.end(error.value)
    assert set(statuses(bench)[3:]) == {"unconfirmed"}
    assert len(times(bench, 9)) <= len(bench.delivered())


def test_the_emergency_stop_ends_a_session_as_the_participants_stop(kind):
    bench = bench_of(kind)
    bench.run([TOUCH] * 30, 0.2, until=lambda: len(bench.delivered()) == 3)
    bench.emulators["box"].fail("stop-loop")
    with pytest.raises(DeviceError) as error:
        bench.work()
    ended = bench.executor.end(error.value)
    assert (ended.by_participant, "emergency-stop loop" in ended.fault) == (True, True)
    assert len(times(bench, 9)) == len(bench.delivered()) == 3


def test_the_board_holds_the_rigs_rate_when_the_host_does_not(kind):
    rig = RIG.replace('delay = "32 ms"', 'delay = "32 ms"\nmax_rate = "5 Hz"')
    bench = bench_of(kind, rig)
    bench.executor._guard = bench_of(RigboxEmulator).executor._guard  # of a rig with no such limit
    with pytest.raises(DeviceError, match="line 9 was to pulse faster than its limit"):
        bench.run([TOUCH] * 5, 0.15)
    assert len(times(bench, 9)) == 0


def test_beside_a_box_that_the_host_times_a_late_code_makes_the_trial_mistimed(kind):
    bench = bench_of(kind, BESIDE_A_BOX)
    bench.run([TOUCH] * 4, 0.3, until=lambda: len(times(bench, 9)) == 2)
    bench.clock.sleep(0.05)
    bench.work()
    assert statuses(bench) == ["delivered", "mistimed", "delivered", "delivered"]
    lags = times(bench, 1, device="codes") - times(bench, 9)
    np.testing.assert_allclose(np.delete(lags, 1), 0.032, atol=5e-4)


def test_a_trial_waits_for_a_button_on_the_board(kind):
    bench = bench_of(kind, RIG + '[buttons]\ndevice = "box"\n')
    bench.executor.obey(Run(((0.0, TOUCH),), wait=Wait.model_validate({"key": 2, "delay": "80 ms"})))
    bench.emulators["box"].press(2, pressed := bench.clock.now() + 1.5)
    bench.work()
    [press] = (report for report in bench.reports if isinstance(report, Pressed))
    assert press.time == pytest.approx(pressed, abs=5e-4)
    assert times(bench, 1) == pytest.approx([pressed + 0.08], abs=1e-4)
    assert statuses(bench) == ["delivered"]


def test_a_script_must_arm_and_after_a_halt_arm_again(kind):
    bench = drivers.Bench("rigbox", kind())
    with bench.driver as box:
        with pytest.raises(DeviceError, match="not armed"):
            box.send_code(1)
        box.arm()
        bench.wait(0.4)
        with pytest.raises(DeviceError, match="heard nothing"):
            box.send_code(1)
        bench.poll_for(1)
        with pytest.raises(DeviceError, match="not armed"):
            box.send_code(1)
        assert bench.changes() == []
        box.arm()
        box.send_code(1)
    assert [line for line, *_ in bench.pulses()] == [1]


def test_a_clock_that_is_far_off_is_refused():
    with pytest.raises(DeviceError, match=r"clock is -50\.0% off"):
        drivers.Bench("rigbox", RigboxEmulator(0.5)).armed()


def test_a_garbled_report_is_a_fault_and_leaves_the_edges_in_doubt():
    bench = drivers.Bench("rigbox").armed()
    bench.port.injected = b"E\x01\x02\xc0"
    with pytest.raises(DeviceError, match="corrupt frame"):
        bench.driver.poll()
    bench.driver.make_safe()
    assert bench.driver.edges_in_doubt


def test_a_wrong_port_gets_no_pulse():
    bench = drivers.Bench("rigbox", TriggerBoxEmulator())
    with pytest.raises(HandshakeFailed, match="no rigbox answers"):
        bench.driver.connect()
    assert bench.changes() == []


def test_more_edges_than_the_queue_can_feed_are_refused():
    with pytest.raises(Unsupported, match="250 times in 200 ms"):
        Rigbox("unused").script([Pulse((1,), 0.0005, n / 1000) for n in range(200)])


@pytest.mark.parametrize("written", ["300", "0.3", '"300"', '"50 ms"', '"2 s"', '"300 us"', "true"])
def test_a_heartbeat_needs_its_unit_and_range(written):
    with pytest.raises(Refusal, match=r'heartbeat .* from "100 ms" to "1 s"'):
        Rig.parse(RIG.replace('port = "box"', f'port = "box"\nheartbeat = {written}'), "lab.toml")


@given(st.lists(st.tuples(st.integers(0, 2**32 - 1), st.integers(0, 2**24 - 1))), st.integers(1, 30))
def test_reports_are_read_in_any_pieces(edges, size):
    data, found, rest = b"".join(frames.edge(*edge) for edge in edges), [], b""
    for start in range(0, len(data), size):
        replies, rest = split_replies(frames.read_reply, rest + data[start : start + size])
        found += replies
    assert (found, rest) == (edges, b"")


def test_a_whole_session_is_averaged_by_the_codes_that_the_board_gave(kind, tmp_path):
    order = SessionRequest(plan=plan_of(touch_protocol(20), RECORDED), subject="s", out=tmp_path / "s")
    lab = lab_for(order)
    lab.world.emulators["box"] = kind()
    finished = run_session(order, lab, link_for())
    assert finished.ending.how == "completed"
    rows = events_of(order.out)
    assert [row["status"] for row in rows] == ["delivered"] * 20
    np.testing.assert_allclose(np.diff([float(row["sent"]) for row in rows]), 0.25, atol=1e-4)
    conditions = json_of(order.out)["conditions"]
    assert {name: each["accepted"] for name, each in conditions.items()} == {
        "one/standard": 16,
        "one/deviant": 4,
    }
    assert not [text for text in json_of(order.out)["warnings"] if "priority" in text or "trigger" in text]


def test_a_single_pulse_that_is_taken_back_just_before_its_edge_is_offered_again(monkeypatch):
    lab = VirtualLab(Scene(rig=Rig.parse(RIG + WRIST, "lab.toml"), seed=0, ideal=True, sensors=FEW_SENSORS))
    operator, changes, pauses, step = ScriptedOperator(answers=lambda _: "arm"), [], [Pause()], Executor.step

    def step_and_pause(executor):
        step(executor)
        if pauses and executor._trial and executor._trial.begun:
            executor.obey(pauses.pop())

    monkeypatch.setattr(Executor, "step", step_and_pause)
    lab.world.perceive = lambda by_device, _: changes.extend(by_device["box"])
    with contextlib.closing(supervisor := Supervisor(lab, link_for(operator))):
        supervisor.connect()
        supervisor.link.enter(Phase.SEARCHING)
        supervisor.link.enter(Phase.ARMING)
        Arming(supervisor).give(SHOCK, lead=0.8)
        supervisor.stop()
    assert (supervisor.taken_back, len(operator.asked)) == (1, 1)
    assert [change.line for change in changes if change.level] == [17]


def examine(board, prepare=lambda lab: None, operator=None):
    lab = VirtualLab(Scene(rig=Rig.parse(RECORDED, "lab.toml"), seed=0, ideal=True, sensors=FEW_SENSORS))
    lab.world.emulators["box"] = board
    prepare(lab)
    findings = []
    Examination(lab, link_for(operator), None, findings.append).run()
    return {finding.text: finding.good for finding in findings}


def test_doctor_tests_the_heartbeat_and_the_stop_loop(kind):
    findings = examine(kind())
    assert all(findings.values())
    text = "\n".join(findings)
    assert "box halts 30" in text
    assert "Its clock is -0.20% off" in text
    assert "The emergency stop halts box." in text
    assert "needs no real-time priority" in text
    assert text.count("arrives") == 8


def test_doctor_finds_a_loop_that_is_open_or_bridged():
    (board := RigboxEmulator()).fail("stop-loop")
    assert examine(board)["The stop loop of box is open. Release its switch, or check its wire."] is False

    def bridge(lab):
        lab.stop_loop_was_asked_for = lambda device, is_open: None

    findings = examine(RigboxEmulator(), bridge, ScriptedOperator(answers=lambda _: ""))
    assert findings["The stop loop of box did not open in 30 s."] is False


@pytest.mark.skipif(sys.platform != "linux", reason="needs pseudo-terminals and process groups")
def test_with_every_process_killed_in_mid_pulse_the_valve_closes_on_time(kind, tmp_path):
    write(tmp_path, "p.toml", touch_protocol(100, '"450 ms"', "200 ms", analysis=""))
    board = kind()
    with EmulatorServer({"box": board}) as server:
        write(
            tmp_path,
            "rig.toml",
            RIG.replace('port = "box"', f'port = "{server.ports["box"]}"\nheartbeat = "1 s"'),
        )
        arguments = [
            "run",
            "p.toml",
            "--rig",
            "rig.toml",
            "--subject",
            "s",
            "--out",
            "s",
            "--yes",
            "--no-window",
        ]
        with started(*arguments, cwd=tmp_path, start_new_session=True) as run:

            def valves(high):
                return [c.time for c in list(board.changes) if c.line > 8 and bool(c.level) == high]

            wait_for(lambda: len(valves(True)) >= 2 and len(valves(True)) > len(valves(False)))
            processes = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
            for act in ("suspend", "kill"):
                for process in processes:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        getattr(process, act)()
            killed = time.perf_counter()
            time.sleep(2)
    opened, closed = np.array(valves(True)), np.array(valves(False))
    np.testing.assert_allclose((closed - opened)[opened < killed], 0.2, atol=2e-4)
    assert closed[-1] < killed + 1.05
    assert board.at_rest
    [account] = read_accounts(tmp_path / "s")
    assert (
        sum(isinstance(entry, Begun) for entry in account) < len(opened) <= len(list(deliveries_in(account)))
    )
    assert rigctl("resume", tmp_path / "s", "--yes").status  # its port is gone, and its account is whole
