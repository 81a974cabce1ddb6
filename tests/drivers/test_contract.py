"""What holds for every driver."""

import contextlib
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigctl_drivers import DeviceError, Pulse, Unsupported
from rigctl_drivers.registry import driver_names, find_driver
from rigctl_drivers.server import EmulatorServer
from tests.drivers.bench import CASES

every_driver = pytest.mark.parametrize("case", CASES, ids=str)
every_output = pytest.mark.parametrize("case", [case for case in CASES if case.pulse], ids=str)
every_transport = pytest.mark.parametrize("sockets", [False, True], ids=["terminal", "socket"])


def expected(pulses):
    changes = []
    for pulse in pulses:
        steps = [(0, 5.0), (pulse.duration, 0.0)]
        if pulse.level:
            back = pulse.duration + 100e-6
            steps = [(0, pulse.level), (pulse.duration, 0), (back, -pulse.level), (back + pulse.duration, 0)]
        changes += [(round(pulse.at + at, 7), line, level) for at, level in steps for line in pulse.lines]
    return sorted(changes)


def test_the_contract_covers_every_driver():
    built_in = {name for name in driver_names() if find_driver(name).__module__.startswith("rigctl_drivers.")}
    assert {case.name for case in CASES} == built_in


@every_driver
def test_building_opens_nothing(case):
    bench = case.bench()
    assert bench.driver.capabilities.lines >= 0
    assert bench.driver.if_host_dies.endswith(".")
    assert bench.driver.script([]) == []
    assert bench.driver.identity is None
    assert not bench.port.written
    with pytest.raises(DeviceError, match="not connected"):
        bench.driver.send(b"\x01")


@every_driver
def test_connecting_arming_and_closing_deliver_nothing(case):
    bench = case.bench()
    with bench.driver as driver:
        assert bench.emulator.at_rest
        driver.arm()
        assert bench.poll_for(3) == []
    bench.wait(2)
    assert bench.emulator.at_rest
    assert bench.changes() == []


@every_output
def test_pulses_come_out_as_asked(case):
    bench = case.bench().armed()
    pulses = [replace(case.pulse, at=0.0), replace(case.pulse, at=-0.032)]
    zero = bench.play(pulses)
    bench.poll_for(1)
    assert bench.has_given(expected(pulses), zero)


@every_output
@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(1, 3), st.sampled_from([1, 8, 8, 25]), st.integers(-40, 40)), max_size=4)
)
def test_a_trial_is_given_exactly_or_refused(case, asked):
    bench = case.bench().armed()
    scale = case.pulse.duration / 8
    pulses = [Pulse((line,), length * scale, at / 1000, case.pulse.level) for line, length, at in asked]
    with contextlib.suppress(Unsupported):
        zero = bench.play(pulses)
        bench.poll_for(0.7, every=0.05)
        assert bench.has_given(expected(pulses), zero)


@every_output
def test_set_up_is_shortly_before_and_delivers_nothing(case):
    bench = case.bench().armed()
    bench.driver.preset([case.pulse])
    times = [write.at for write in bench.driver.script([case.pulse])]
    assert times == sorted(times)
    assert times[0] >= -0.020
    assert 0.0 in times
    bench.play([case.pulse], until=-1e-9)
    if case.queues:  # it would go on by itself
        bench.driver.make_safe()
    bench.poll_for(1)
    assert bench.changes() == []


@every_output
def test_self_clearing_says_whether_a_pulse_outlives_the_host(case):
    bench = case.bench().armed()
    bench.play([case.pulse], until=0)
    bench.wait(5)
    assert any(bench.emulator.levels.values()) != bench.driver.capabilities.self_clearing


@every_output
def test_pulse_waits_only_where_the_host_ends_it(case):
    bench = case.bench().armed()
    pulse = case.pulse
    bench.driver.pulse(pulse.lines, pulse.duration, pulse.level)
    assert any(bench.emulator.levels.values()) == bench.driver.capabilities.self_clearing


@every_output
def test_a_with_block_gives_each_pulse_whole(case):
    bench, pulse = case.bench(), case.pulse
    with bench.driver as driver:
        driver.arm()
        for _ in range(3):
            driver.pulse(pulse.lines, pulse.duration, pulse.level)
    onsets = sorted({time for time, _, level in bench.emulator.changes if level == (pulse.level or 5.0)})
    assert len(onsets) == 3
    assert bench.has_given(expected(replace(pulse, at=at - onsets[0]) for at in onsets), onsets[0])


@every_output
@pytest.mark.parametrize("way", ["make_safe", "rescue", "close"])
def test_a_pulse_is_cut_short(case, way):
    bench = case.bench().armed()
    can = bench.driver.capabilities
    bench.play([replace(case.pulse, duration=min(2.0, can.longest_pulse))], until=0)
    assert not bench.emulator.at_rest
    bench.emulator.changes.clear()
    getattr(bench.build() if way == "rescue" else bench.driver, way)()
    bench.wait(can.fixed_pulse or 0)
    assert bench.emulator.at_rest
    bench.wait(3)
    assert not any(change.level for change in bench.emulator.changes)


def everything_written(case):
    bench = case.bench().armed()
    if case.pulse:
        bench.play([case.pulse])
    bench.driver.close()
    written = {data for _, data in bench.port.written}
    # Hundreds of a rigbox's frames differ only in their number.
    return {data.lstrip(b"\xc0")[:1]: data for data in sorted(written)}.values() if case.queues else written


@every_driver
@pytest.mark.parametrize("way", ["make_safe", "rescue"])
def test_half_a_frame_neither_fires_nor_blocks_recovery(case, way):
    most = 12 if case.queues else 40  # past that, its writes hold only more frames of one kind
    for half in sorted(
        {data[:cut] for data in everything_written(case) for cut in range(1, min(len(data), most))}
    ):
        bench = case.bench().armed()
        bench.port.write(half)
        bench.emulator.changes.clear()
        getattr(bench.build() if way == "rescue" else bench.driver, way)()
        bench.wait(0.02)
        assert bench.emulator.at_rest, half
        # Any byte at all completes a Cedrus mask that lacks only its last.
        if not (case.name == "cedrus" and half.startswith(b"mh") and len(half) == 3):
            assert not any(change.level for change in bench.emulator.changes), half
        if way == "rescue":
            bench.driver = bench.build()
            bench.driver.connect()
        elif case.queues:
            with contextlib.suppress(DeviceError):  # it tells of the corrupt frame
                bench.driver.poll()
        bench.driver.arm()
        bench.emulator.changes.clear()
        pulses = [case.pulse] if case.pulse else []
        zero = bench.play(pulses)
        bench.poll_for(0.7, every=0.05)
        assert bench.has_given(expected(pulses), zero), half


@every_output
def test_an_exception_ends_a_pulse(case):
    bench = case.bench()
    duration = min(2.0, bench.driver.capabilities.longest_pulse)

    def interrupted():
        with bench.driver as driver:
            driver.arm()
            bench.play([replace(case.pulse, duration=duration)], until=0)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    bench.wait(0.008)
    assert bench.emulator.at_rest


@every_driver
@pytest.mark.parametrize("call", ["poll", "make_safe", "rescue", "close"])
def test_an_unplugged_device_raises(case, call):
    bench = case.bench().armed()
    bench.port.unplug()
    with pytest.raises(DeviceError):
        getattr(bench.build() if call == "rescue" else bench.driver, call)()


@pytest.mark.parametrize("case", [case for case in CASES if case.answers], ids=str)
def test_a_silent_device_is_not_taken_for_safe(case):
    bench = case.bench().armed()
    bench.emulator.fail("silent")
    with pytest.raises(DeviceError, match="answer"):
        bench.driver.make_safe()
    with pytest.raises(DeviceError, match="answer"):
        bench.build().connect()


@pytest.mark.parametrize(
    "case", [c for c in CASES if c.name in ("bpod-valves", "pulsepal", "rehamove3")], ids=str
)
def test_a_missing_acknowledgement_raises_and_nothing_is_resent(case):
    bench = case.bench().armed()
    bench.emulator.fail("silent")
    bench.port.written.clear()
    bench.play([case.pulse])
    with pytest.raises(DeviceError, match="acknowledge"):
        bench.poll_for(1)
    assert bench.written() == b"".join(write.data for write in bench.driver.script([case.pulse]))


@every_driver
def test_polling_never_waits(case):
    bench = case.bench().armed()
    for _ in range(30):
        bench.clock.sleep(0.05)
        before = bench.clock.now()
        bench.driver.poll()
        assert bench.clock.now() == before


@every_driver
def test_an_unknown_option_is_refused(case):
    with pytest.raises(Unsupported, match="no option colour: remove it"):
        find_driver(case.name)("unused", colour="red", **case.options)


@every_driver
@every_transport
def test_on_a_real_port(case, sockets):
    kind = find_driver(case.name)
    with EmulatorServer({"it": case.emulator()}, sockets=sockets) as server:
        driver, other = (kind(server.ports["it"], **case.options) for _ in range(2))
        with driver:
            with pytest.raises(DeviceError, match="cannot open"):
                other.connect()
            if pulse := case.pulse:
                driver.arm()
                driver.pulse(pulse.lines, pulse.duration, pulse.level)
                driver.clock.sleep(0.02)
                raised = {change.line for change in server.take_changes()["it"] if change.level}
                assert raised == set(pulse.lines)
        other.rescue()
        driver.clock.sleep(0.02)
        with server.locked() as emulators:
            assert emulators["it"].at_rest
