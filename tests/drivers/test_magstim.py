from itertools import pairwise

import pytest

from rigctl_drivers import DeviceError, TriggerBox, Unsupported
from rigctl_drivers.devices.magstim import encode_power, with_checksum
from tests.drivers.bench import Bench


@pytest.fixture
def bench():
    bench = Bench("magstim")
    bench.driver.connect()
    bench.driver.set_power(50)
    bench.driver.arm()
    return bench


def trigger(bench):
    return bench.emulator.trigger(bench.clock.now())


def test_it_fires_only_while_armed(bench):
    assert trigger(bench) == 50
    bench.driver.make_safe()
    bench.poll_for(1)
    assert trigger(bench) == 0
    bench.driver.arm()
    assert trigger(bench) == 50


def test_it_is_never_armed_at_the_panels_power():
    assert Bench("magstim").armed().emulator.power == 0


@pytest.mark.parametrize(("power", "settling"), [(100, 0.5), (10, 4.0)])
def test_a_change_of_power_settles_with_the_link_alive(bench, power, settling):
    start = bench.clock.now()
    bench.driver.set_power(power)
    assert bench.clock.now() - start >= settling
    assert trigger(bench) == power


def test_a_block_keeps_the_link_alive_and_sends_no_fire_command(bench):
    for _ in range(10):
        assert trigger(bench) == 50
        bench.poll_for(1)
    bench.driver.close()
    keep_alives = [time for time, data in bench.port.written if data == b"Q@n"]
    assert max(second - first for first, second in pairwise(keep_alives)) < 0.5
    assert b"EH" not in bench.written()
    assert not bench.emulator.remote


@pytest.mark.parametrize("power", [-1, 101, 50.5, True])
def test_a_bad_power_is_refused(bench, power):
    with pytest.raises(Unsupported, match="whole percentage"):
        bench.driver.set_power(power)


def test_other_devices_have_no_power():
    with pytest.raises(Unsupported, match="no power"):
        TriggerBox("x").set_power(50)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("coil", "coil"), ("error", "error"), ("disarm", "disarmed"), ("silent", "acknowledge")],
)
def test_faults_raise(bench, fault, cause):
    bench.emulator.fail(fault)
    with pytest.raises(DeviceError, match=cause):
        bench.poll_for(1)


def test_a_faulty_coil_prevents_arming_but_not_making_safe(bench):
    bench.emulator.fail("coil")
    bench.driver.make_safe()
    with pytest.raises(DeviceError, match="coil"):
        bench.driver.arm()


def test_without_polling_it_disarms_and_the_next_poll_says_so(bench):
    bench.wait(2)
    assert trigger(bench) == 0
    with pytest.raises(DeviceError, match=r"remote control|disarmed"):
        bench.poll_for(0.3)
    bench.driver.make_safe()
    bench.driver.arm()
    assert trigger(bench) == 50


def test_it_disarms_after_an_idle_minute(bench):
    with pytest.raises(DeviceError, match="minute"):
        bench.poll_for(61, every=0.05)


def test_charging_that_never_ends_raises(bench):
    bench.driver.set_power(100)
    bench.emulator.receive(encode_power(0) + encode_power(100), bench.clock.now())
    with pytest.raises(DeviceError, match="not ready"):
        bench.poll_for(6)


def test_a_power_that_we_did_not_set_raises(bench):
    bench.emulator.power = 80
    with pytest.raises(DeviceError, match="80 %, not the 50 %"):
        bench.poll_for(0.3)


def test_a_second_pulse_is_refused(bench):
    bench.port.injected = with_checksum(b"J\x8c050040010")
    with pytest.raises(DeviceError, match="BiStim"):
        bench.driver.poll()
