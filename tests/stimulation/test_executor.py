"""The executor on a virtual clock, judged by what the emulators put out."""

from dataclasses import replace

import numpy as np
import pytest

from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.limits import Given, OverLimit
from rigctl.protocol.rig import Rig
from rigctl.stimulation.account import Settled
from rigctl.stimulation.executor import Executor, ParticipantStopped, Stalled
from rigctl.stimulation.messages import Arm, Pause, Rested, Run
from rigctl.stimulation.outputs import Outputs
from rigctl_drivers.clock import VirtualClock
from rigctl_drivers.emulator import EmulatedPort
from rigctl_drivers.errors import DeviceError
from tests.support.files import PAD, TMS_RIG, electric_rig, touch_rig

TOUCH = Cue(doses=(Dose(site="left-index-1", kind="touch", length=0.025),), code=2)
SHOCK = Dose(site="left-wrist", kind="electric", length=0.0002, current=0.005)


class StallingClock(VirtualClock):
    """Oversleeps once, at the first deadline from `at` on."""

    def __init__(self, at=None, by=0.0):
        super().__init__(100.0)
        self._at, self._by = at, by

    def wait_until(self, deadline):
        if self._at is not None and deadline >= self._at:
            deadline, self._at = deadline + self._by, None
        return super().wait_until(deadline)


class Bench:
    def __init__(self, rig_text, clock=None, given=None, emulators=None, cable=EmulatedPort):
        self.rig, self.clock, self.reports = Rig.parse(rig_text, "lab.toml"), clock or StallingClock(), []
        self.emulators = {name: device.build().emulator() for name, device in self.rig.devices.items()}
        self.emulators |= emulators or {}
        self.ports = {name: cable(emulator, self.clock) for name, emulator in self.emulators.items()}
        self.entries = []
        outputs = Outputs(self.rig, self.clock, self.ports)
        assert not outputs.connect().failures
        self.executor = Executor(
            self.rig,
            outputs,
            self.clock,
            report=self.reports.append,
            enter=self.entries.append,
            given=Given(given or {}),
        )

    def run(self, cues, interval, until=lambda: False):
        self.executor.obey(Run(tuple((n * interval, cue) for n, cue in enumerate(cues)), lead=1.0))
        self.work(until)

    def work(self, until=lambda: False):
        while self.executor.live and not until():
            self.clock.sleep(self.executor.patience(0.1))
            self.executor.step()

    def edges(self, device, high=True):
        return np.array([c.time for c in self.emulators[device].changes if (c.level != 0) == high])

    def delivered(self):
        return [entry for entry in self.entries if isinstance(entry, Settled)]


def test_a_twelve_minute_block_has_no_error_and_the_code_marks_the_touch():
    bench = Bench(touch_rig())
    bench.run([TOUCH] * 699, 1.03)
    opened, closed, codes = bench.edges("valves"), bench.edges("valves", high=False), bench.edges("box")
    np.testing.assert_allclose(codes, 101 + 1.03 * np.arange(699), atol=1e-9)
    np.testing.assert_allclose(codes - opened, 0.032, atol=1e-9)
    np.testing.assert_allclose(closed - opened, 0.025, atol=1e-9)
    np.testing.assert_allclose([report.sent for report in bench.delivered()], codes, atol=1e-9)


def test_sites_with_different_delays_arrive_together():
    bench = Bench(touch_rig().replace('delay = "32 ms"', 'delay = "50 ms"', 1))
    bench.run([replace(TOUCH, doses=(*TOUCH.doses, replace(TOUCH.doses[0], site="left-index-2")))], 1)
    np.testing.assert_allclose(bench.edges("box") - bench.edges("valves"), [0.05, 0.032], atol=1e-9)


def test_after_a_stall_nothing_catches_up():
    bench = Bench(touch_rig(), StallingClock(at=101.45, by=0.6))
    bench.run([TOUCH] * 8, 0.2)
    intervals = np.diff(bench.edges("box"))
    assert len(intervals) == 7
    assert intervals.max() > 0.6
    np.testing.assert_allclose(np.sort(intervals)[:-1], 0.2, atol=1e-9)
    np.testing.assert_allclose(bench.edges("box") - bench.edges("valves"), 0.032, atol=1e-9)


def test_a_little_lateness_does_not_move_the_later_trials():
    bench = Bench(touch_rig(), StallingClock(at=101.167, by=0.003))
    bench.run([TOUCH] * 4, 0.2)
    np.testing.assert_allclose(bench.edges("box"), [101, 101.203, 101.4, 101.6], atol=1e-9)


def test_a_stall_inside_a_trial_makes_it_mistimed():
    bench = Bench(touch_rig(), StallingClock(at=100.9999, by=0.02))
    bench.run([TOUCH] * 2, 0.5)
    assert [entry.status for entry in bench.delivered()] == ["mistimed", "delivered"]
    np.testing.assert_allclose(bench.edges("box") - bench.edges("valves"), [0.052, 0.032], atol=2e-4)


def test_a_computer_that_slept_does_not_fire_on_waking():
    bench = Bench(touch_rig(), StallingClock(at=100.9679, by=60))
    with pytest.raises(Stalled):
        bench.run([TOUCH], 1)
    assert not len(bench.edges("valves"))


def test_pause_finishes_the_trial_starts_no_other_and_disarms():
    bench = Bench(electric_rig("rehamove3"))
    bench.executor.obey(Arm((SHOCK,)))
    assert bench.emulators["stimulator"].armed
    bench.run([Cue(doses=(SHOCK,), code=1)] * 9, 0.2, until=lambda: len(bench.delivered()) == 3)
    bench.executor.obey(Pause())
    bench.work()
    assert (len(bench.edges("box")), bench.reports[-1]) == (3, Rested())
    assert bench.emulators["stimulator"].at_rest
    with pytest.raises(OverLimit, match="not armed"):
        bench.run([Cue(doses=(SHOCK,))], 1)


@pytest.mark.parametrize(
    ("driver", "armed", "asked", "interval", "cause"),
    [
        ("triggerbox", None, SHOCK, 1, "not armed"),
        ("triggerbox", SHOCK, replace(SHOCK, current=0.004), 1, "was armed for 5 mA"),
        ("rehamove3", SHOCK, replace(SHOCK, current=0.006), 1, "was armed for 5 mA"),
        ("rehamove3", SHOCK, replace(SHOCK, current=0.024), 1, "24 mA is above the 20 mA"),
        ("rehamove3", SHOCK, replace(SHOCK, current=-0.024), 1, "above"),
        ("rehamove3", SHOCK, replace(SHOCK, current=float("nan")), 1, "above"),
        ("rehamove3", SHOCK, replace(SHOCK, kind="touch"), 1, "another kind"),
        ("triggerbox", SHOCK, SHOCK, 0.02, "50 Hz is above the 20 Hz"),
    ],
)
def test_the_last_guard_refuses_whatever_was_planned(driver, armed, asked, interval, cause):
    bench = Bench(electric_rig(driver))
    bench.executor.obey(Arm((armed,) if armed else ()))
    with pytest.raises(OverLimit, match=cause):
        bench.run([Cue(doses=(asked,))] * 3, interval)
    assert not len(bench.edges("stimulator"))


def test_pulses_count_across_runs_and_resumed_sessions():
    bench = Bench(electric_rig(site="max_pulses = 10"), given={"left-wrist": 4})
    bench.executor.obey(Arm((SHOCK,)))
    bench.run([Cue(doses=(SHOCK,))] * 4, 0.2)
    bench.executor.obey(Arm((SHOCK,)))
    with pytest.raises(OverLimit, match="11 pulses is above the 10"):
        bench.run([Cue(doses=(SHOCK,))] * 4, 0.2)
    assert len(bench.edges("stimulator")) == 4


def test_lateness_never_brings_two_pulses_closer_than_the_limit():
    bench = Bench(electric_rig(), StallingClock(at=101.0499, by=0.004))
    bench.executor.obey(Arm((SHOCK,)))
    bench.run([Cue(doses=(SHOCK,))] * 5, 0.05)
    assert np.diff(bench.edges("stimulator")).min() == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("driver", "site", "level"),
    [("rehamove3", "", 0.005), ("pulsepal", 'ds5 = { input = "10 V", output = "25 mA" }', 2.0)],
)
def test_commanded_stimulators_get_their_current_and_polarity(driver, site, level):
    bench = Bench(electric_rig(driver, site=site))
    bench.executor.obey(Arm((SHOCK,)))
    bench.run([Cue(doses=(SHOCK,)), Cue(doses=(SHOCK.flipped(),))], 0.5)
    changes = [c for c in bench.emulators["stimulator"].changes if abs(c.level) > level / 10]
    leading = [next(c.level for c in changes if c.time >= start) for start in (0, changes[0].time + 0.25)]
    assert leading == pytest.approx([level, -level], rel=0.005)


def test_a_magstim_is_set_armed_kept_alive_and_disarmed():
    bench, dose = Bench(TMS_RIG), Dose(site="right-si", kind="tms", power=45)
    bench.executor.obey(Arm((dose,)))
    unit = bench.emulators["unit"]
    bench.run([Cue(doses=(dose,))] * 3, 2.0, until=lambda: len(bench.delivered()) == 3)
    assert unit.trigger(bench.edges("box")[-1]) == 45
    bench.work()
    assert not unit.armed


def test_a_lost_device_is_named_and_the_others_are_made_safe():
    bench = Bench(touch_rig().replace('"biosemi"', '"triggerbox"').replace('"32 ms"', '"2 ms"'))
    bench.run([TOUCH], 1, until=lambda: len(bench.edges("box")))
    bench.ports["valves"].unplug()
    with pytest.raises(DeviceError) as fault:
        bench.work()
    ended = bench.executor.end(fault.value)
    assert ended.fault.startswith("valves: ")
    assert list(ended.unreached) == ["valves"]
    assert bench.emulators["box"].at_rest


def test_a_stall_inside_a_trial_does_not_shorten_the_rest_after_its_shock():
    clip = '[sites.left-index-1]\nkind = "touch"\ndevice = "stimulator"\nlines = [2]\ndelay = "32 ms"'
    bench = Bench(electric_rig(site='max_rate = "1 Hz"', more=clip), StallingClock(at=100.99, by=0.9))
    bench.executor.obey(Arm((SHOCK,)))
    bench.run([Cue(doses=(*TOUCH.doses, SHOCK))] * 3, 1.0)
    shocks = [c.time for c in bench.emulators["stimulator"].changes if c.line == 1 and c.level]
    assert np.diff(shocks) == pytest.approx([1, 1])


def test_a_commanded_stimulator_gives_no_wider_pulse_than_it_was_armed_for():
    bench = Bench(electric_rig("rehamove3"))
    bench.executor.obey(Arm((SHOCK,)))
    with pytest.raises(OverLimit, match="was armed for"):
        bench.run([Cue(doses=(replace(SHOCK, current=0.004, length=0.0005),))], 1)


@pytest.mark.parametrize(
    ("driver", "site"),
    [
        ('"rehamove3"', ""),
        ('"pulsepal"', 'ds5 = { input = "10 V", output = "25 mA" }'),
        ('"bpod-valves"', ""),
        ('"firmata"\npins = [2]', ""),
        ('"cedrus"\nlines = 8', ""),
        ('"triggerbox"', ""),
    ],
)
def test_a_stalled_device_gets_no_queue_of_pulses(driver, site):
    bench = Bench(electric_rig("DRIVER", site=site).replace('"DRIVER"', driver))
    bench.executor.obey(Arm((SHOCK,)))
    bench.run([Cue(doses=(SHOCK,))] * 12, 0.06, until=lambda: len(bench.delivered()) == 3)
    bench.emulators["stimulator"].stall(bench.clock.now() + 0.4)
    bench.work()
    shocks = [change.time for change in bench.emulators["stimulator"].changes if change.level > 1e-3]
    assert (len(shocks), np.diff(shocks).min() >= 0.05) == (12, True)
    assert [entry.status for entry in bench.delivered()] == ["delivered"] * 3 + ["mistimed"] + [
        "delivered"
    ] * 8


@pytest.mark.parametrize(("stall", "status"), [(0.02, "delivered"), (0.03, "mistimed")])
def test_the_rest_after_a_slow_answer_counts_from_the_answer(stall, status):
    bench = Bench(electric_rig("rehamove3"))
    bench.executor.obey(Arm((SHOCK,)))
    bench.run([Cue(doses=(SHOCK,))] * 3, 0.05, until=lambda: len(bench.delivered()) == 1)
    bench.emulators["stimulator"].stall(bench.delivered()[0].sent + 0.05 + stall)
    bench.work()
    assert np.diff(bench.edges("stimulator")[::2]) == pytest.approx([0.05 + stall, 0.05], abs=0.002)
    assert np.diff(bench.edges("stimulator")[::2]).min() >= 0.05
    assert bench.delivered()[1].status == status


def test_a_stall_too_short_to_be_seen_shortens_the_rest_by_no_more_than_itself():
    bench = Bench(electric_rig("rehamove3"))
    bench.executor.obey(Arm((SHOCK,)))
    bench.run([Cue(doses=(SHOCK,))] * 3, 0.05, until=lambda: len(bench.delivered()) == 1)
    bench.emulators["stimulator"].stall(bench.delivered()[0].sent + 0.054)
    bench.work()
    assert np.diff(bench.edges("stimulator")[::2]) == pytest.approx([0.054, 0.046])


def test_the_second_pulse_of_a_trial_is_not_sent_behind_an_unanswered_first():
    ankle = electric_rig().partition("[sites.left-wrist]")[2].partition("[trigger]")[0]
    more = "[sites.left-ankle]" + ankle.replace("[1]", "[2]").replace("0 ms", "22 ms")
    bench, other = Bench(electric_rig("rehamove3", more=more)), replace(SHOCK, site="left-ankle")
    bench.executor.obey(Arm((SHOCK, other)))
    bench.run([Cue(doses=(SHOCK, other))] * 2, 1, until=bench.delivered)
    bench.emulators["stimulator"].stall(bench.clock.now() + 1.3)
    with pytest.raises(DeviceError, match="in time for the next") as fault:
        bench.work()
    bench.executor.end(fault.value)
    assert [change.line for change in bench.emulators["stimulator"].changes if change.level > 0] == [2, 1, 2]
    assert [entry.status for entry in bench.delivered()] == ["delivered", "unconfirmed"]


@pytest.mark.parametrize("fault", ["silent", "disarm"])
def test_a_magnetic_pulse_is_confirmed_by_the_unit_and_not_by_the_line_that_fires_it(fault):
    bench, dose = Bench(TMS_RIG), Dose(site="right-si", kind="tms", power=45)
    bench.executor.obey(Arm((dose,)))
    bench.run([Cue(doses=(dose,))] * 3, 1.0, until=bench.delivered)
    bench.work(until=lambda: bench.clock.now() > bench.delivered()[0].sent + 0.85)
    bench.clock.wait_until(bench.delivered()[0].sent + 0.995)
    bench.emulators["unit"].fail(fault)
    with pytest.raises(DeviceError) as error:
        bench.work()
    bench.executor.end(error.value)
    assert len(bench.edges("box")) == 2
    assert [entry.status for entry in bench.delivered()] == ["delivered", "unconfirmed"]


def test_a_stop_while_a_magstim_charges_keeps_it_from_arming():
    bench = Bench(TMS_RIG + PAD)
    bench.emulators["pad"].press(4, bench.clock.now() + 0.2)  # its power settles for 0.45 s
    with pytest.raises(ParticipantStopped) as stop:
        bench.executor.obey(Arm((Dose(site="right-si", kind="tms", power=45),)))
    assert not bench.emulators["unit"].armed
    assert bench.executor.end(stop.value).by_participant


def test_a_pulse_is_in_the_account_before_it_is_written():
    bench, seen = Bench(touch_rig()), []
    bench.executor._enter = lambda entry: seen.append((type(entry).__name__, len(bench.edges("valves"))))
    bench.run([TOUCH] * 2, 0.5)
    assert seen == [("Begun", 0), ("Settled", 1), ("Begun", 1), ("Settled", 2)]
