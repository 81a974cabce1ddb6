"""What a scheduler relies on: which writes were answered, failed handshakes, and stops while waiting."""

import contextlib
import itertools
from dataclasses import replace

import pytest

from rigctl_drivers import DeviceError, HandshakeFailed, Pulse, TriggerBox
from rigctl_drivers.devices.byte_boxes_emulator import TriggerBoxEmulator
from rigctl_drivers.registry import find_driver
from tests.drivers.bench import CASES, Bench

OUTPUTS = [case for case in CASES if case.pulse and not case.queues]
CONFIRMING = [case for case in OUTPUTS if case.answers and case.name != "bbtk"]
every_output = pytest.mark.parametrize("case", OUTPUTS, ids=str)
every_confirming = pytest.mark.parametrize("case", CONFIRMING, ids=str)
every_answering = pytest.mark.parametrize("case", [case for case in CASES if case.answers], ids=str)
SHOCK = Pulse((1,), 0.0002, level=0.005)


def ready(case, pulse=None):
    bench = case.bench().armed()
    bench.driver.preset([pulse or case.pulse])
    return bench


@every_output
def test_writes_to_a_stalled_device_are_unanswered_until_it_takes_them(case):
    bench = ready(case)
    bench.emulator.stall(until := bench.clock.now() + 0.4)
    bench.play([case.pulse])
    bench.poll_for(0.1)
    assert bench.driver.unanswered == (len(bench.driver.script([case.pulse])) if case in CONFIRMING else 1)
    assert bench.changes() == []
    bench.poll_for(0.2)
    assert bench.driver.unanswered == 0
    assert bench.emulator.changes[0].time == pytest.approx(until)


@every_confirming
def test_the_write_that_starts_a_pulse_is_answered_at_once_or_not_at_all(case):
    pulse = replace(case.pulse, duration=min(2.0, case.bench().driver.capabilities.longest_pulse))
    for silent in (False, True):
        bench = ready(case, pulse)
        zero = bench.play([pulse], until=-1e-9)
        bench.driver.poll()
        if silent:
            bench.emulator.fail("silent")
        bench.clock.wait_until(zero)
        bench.driver.send(dict(bench.driver.script([pulse]))[0.0])
        assert bench.driver.unanswered == 1
        bench.poll_for(0.01)
        assert bench.driver.unanswered == silent
        with pytest.raises(DeviceError, match="acknowledge") if silent else contextlib.nullcontext():
            bench.poll_for(1)
        assert bench.driver.unanswered == silent


@every_output
@pytest.mark.parametrize("stall", [0.3, 5.0])
def test_a_script_sends_no_pulse_behind_an_unanswered_one(case, stall):
    bench, pulse = ready(case), case.pulse
    bench.emulator.stall(until := bench.clock.now() + stall)
    for _ in range(6):
        if bench.clock.now() < until:
            with contextlib.suppress(DeviceError):
                bench.driver.pulse(pulse.lines, pulse.duration, pulse.level)
    bench.clock.wait_until(until + 1)
    bench.port.read()
    onset = (pulse.lines[0], pulse.level or 5.0)
    assert sum(change[1:] == onset and change.time < until + 0.002 for change in bench.emulator.changes) == 1
    start = dict(bench.driver.script([pulse]))[0.0]
    assert sum(time < until and data.startswith(start) for time, data in bench.port.written) == 1


@pytest.mark.parametrize("case", [case for case in CASES if not case.pulse], ids=str)
def test_keep_alives_are_not_counted(case):
    bench = case.bench().armed()
    bench.poll_for(0.9)
    bench.emulator.stall(bench.clock.now() + 0.4)
    bench.poll_for(0.3)
    assert bench.driver.unanswered == 0


def test_a_port_of_ones_own_need_not_tell_what_is_unsent():
    class Bare:
        def write(self, data): ...
        def read(self): ...
        def close(self): ...

    with TriggerBox(Bare()) as box:
        assert box.unanswered == 0


@pytest.mark.parametrize("make_safe_first", [False, True])
def test_a_refused_pulse_never_counts_as_answered(make_safe_first):
    bench = Bench("rehamove3").armed()
    bench.play([SHOCK])
    bench.emulator.fail("electrode")
    bench.play([SHOCK])
    if make_safe_first:
        bench.driver.make_safe()
        assert bench.driver.unanswered == 1
    with pytest.raises(DeviceError, match="electrode"):
        bench.driver.poll()
    bench.driver.close()
    assert bench.driver.unanswered == 1


class TestConfirm:
    @pytest.fixture
    def bench(self):
        bench = Bench("magstim").armed()
        bench.emulator.trigger(bench.clock.now())
        return bench

    def test_it_is_asked_at_the_next_poll(self, bench):
        bench.driver.confirm()
        assert bench.driver.unanswered == 1
        bench.poll_for(0.002, every=0.001)
        assert bench.driver.unanswered == 0

    def test_an_answer_to_an_earlier_query_confirms_nothing(self, bench):
        bench.clock.sleep(0.1)
        bench.driver.poll()
        bench.driver.confirm()
        bench.emulator.fail("silent")
        with pytest.raises(DeviceError, match="acknowledge"):
            bench.poll_for(1)
        assert bench.driver.unanswered == 1

    @pytest.mark.parametrize("fault", ["disarm", "coil"])
    def test_an_answer_with_a_fault_confirms_nothing(self, bench, fault):
        bench.emulator.fail(fault)
        bench.driver.confirm()
        with pytest.raises(DeviceError, match=fault):
            bench.poll_for(0.1)
        assert bench.driver.unanswered == 1


@every_answering
@pytest.mark.parametrize("call", ["connect", "rescue"])
def test_valves_on_the_wrong_port_end_closed(case, call):
    bench = Bench(case.name, TriggerBoxEmulator(), **case.options)
    with pytest.raises(HandshakeFailed) if call == "connect" else contextlib.suppress(DeviceError):
        getattr(bench.driver, call)()
    assert bench.emulator.at_rest
    assert max((length for *_, length in bench.pulses()), default=0) < 2


@every_answering
def test_a_device_that_missed_a_handshake_takes_the_next(case):
    bench = case.bench()
    bench.emulator.stall(until := bench.clock.now() + 11)
    with pytest.raises(HandshakeFailed):
        bench.driver.connect()
    bench.clock.wait_until(until + 1)
    bench.port.read()
    bench.armed()
    assert bench.changes() == []


def test_a_port_that_cannot_be_opened_is_no_failed_handshake(tmp_path):
    with pytest.raises(DeviceError) as caught:
        find_driver("rehamove3")(str(tmp_path / "missing")).connect()
    assert not isinstance(caught.value, HandshakeFailed)


@pytest.mark.parametrize("way", ["close", "rescue"])
def test_a_code_for_a_biosemi_does_not_stay_on_a_valve_box(way):
    bench = Bench("biosemi", TriggerBoxEmulator()).armed()
    bench.driver.send_code(1)
    getattr(bench.build() if way == "rescue" else bench.driver, way)()
    assert bench.emulator.at_rest


class Stopped(Exception):
    pass


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_stop_at_any_moment_of_getting_ready_ends_safe(case):
    for nth in itertools.count(step=41 if case.queues else 1):  # it fits its clock for 400 sleeps
        bench, sleeps = case.bench(), []
        bench.driver.connect()
        really_sleep = bench.clock.sleep

        def sleep(seconds, sleeps=sleeps, nth=nth, really_sleep=really_sleep):
            sleeps.append(seconds)
            if len(sleeps) > nth:
                raise Stopped
            really_sleep(seconds)

        bench.clock.sleep = sleep
        with contextlib.suppress(Stopped):
            if bench.driver.capabilities.power:
                bench.driver.set_power(5)
            bench.driver.arm()
            bench.driver.preset([case.pulse] if case.pulse else [])
        bench.clock.sleep = really_sleep
        bench.driver.close()
        assert bench.emulator.at_rest
        bench.wait(2)
        assert bench.emulator.at_rest
        assert bench.changes() == []
        assert max(sleeps, default=0) <= 0.020
        if len(sleeps) <= nth:
            break
