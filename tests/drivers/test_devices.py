"""The traps of single devices."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigctl_drivers import DeviceError, Pulse, PulsePal
from rigctl_drivers.devices.byte_boxes_emulator import TriggerBoxEmulator
from rigctl_drivers.devices.cedrus_emulator import CedrusEmulator
from rigctl_drivers.devices.pulsepal_emulator import PulsePalEmulator
from rigctl_drivers.devices.rehamove3 import encode_frame
from tests.drivers.bench import Bench

SHOCK = Pulse((1,), 0.0002, level=0.005)


@pytest.mark.parametrize(
    ("name", "options", "identity"),
    [
        ("triggerbox", {}, None),
        ("bpod-valves", {}, "Bpod valve module, firmware 2"),
        ("pulsepal", {}, "Pulse Pal 2, firmware 21"),
        ("cedrus", {"lines": 8}, "Cedrus c-pod, XID 2"),
        ("firmata", {"pins": [2]}, "StandardFirmata.ino 2.5"),
        ("rehamove3", {}, "RehaMove3 EMULATED00"),
    ],
)
def test_identity(name, options, identity):
    assert Bench(name, **options).armed().driver.identity == identity


@pytest.mark.parametrize(("name", "width"), [("triggerbox", 0.010), ("biosemi", 0.008)])
def test_send_code(name, width):
    bench = Bench(name)
    with bench.driver as box:
        box.send_code(5)
    assert bench.changes(100) == [(0, 1, 5), (0, 3, 5), (width, 1, 0), (width, 3, 0)]


def test_an_emulator_has_only_the_faults_that_it_lists():
    with pytest.raises(ValueError, match="it has silent"):
        Bench("triggerbox").emulator.fail("coil")


def test_mmbts_queues_bytes_and_zero_takes_a_slot():
    bench = Bench("mmbts", mode="pulse")
    bench.port.write(b"\x00\x01")
    bench.wait(1)
    assert bench.changes(100) == [(0.008, 1, 5), (0.016, 1, 0)]


def test_mmbts_is_made_safe_with_its_switch_in_the_wrong_place():
    bench = Bench("mmbts", TriggerBoxEmulator(), mode="pulse")
    with bench.driver as box:
        box.send_code(1)
    assert bench.emulator.at_rest


def test_bbtk_without_its_link_check_still_resets_from_half_a_pair():
    bench = Bench("bbtk", link_check=False).armed()
    bench.port.write(b"0F0")
    bench.driver.make_safe()
    assert bench.emulator.at_rest
    assert b"#" not in bench.written()


class TestCedrus:
    def test_presses_are_timed_by_the_pad_and_not_by_the_poll(self):
        bench = Bench("cedrus", lines=0).armed()
        down = bench.clock.now() + 0.25
        bench.emulator.press(8, down)
        assert bench.poll_for(0.9, every=0.9) == [
            (8, pytest.approx(down, abs=0.001), True),
            (8, pytest.approx(down + 0.1, abs=0.001), False),
        ]

    @pytest.mark.parametrize("drift", [-100e-6, 100e-6])
    def test_the_pads_drift_is_followed(self, drift):
        bench = Bench("cedrus", CedrusEmulator(0, pad=True, drift=drift), lines=0).armed()
        bench.poll_for(600, every=0.25)
        down = bench.clock.now()
        bench.emulator.press(1, down)
        assert bench.driver.poll()[0].time == pytest.approx(down, abs=0.002)

    def test_no_press_is_lost_while_making_safe(self):
        bench = Bench("cedrus", lines=8, buttons=True).armed()
        bench.emulator.press(2, bench.clock.now())
        bench.driver.make_safe()
        assert [press.key for press in bench.driver.poll()] == [2]

    def test_a_light_sensor_is_no_button(self):
        bench = Bench("cedrus", lines=0).armed()
        bench.port.injected = bytes.fromhex("6B 33 E8 03 00 00")
        assert bench.driver.poll() == []

    def test_a_silent_pad_is_noticed(self):
        bench = Bench("cedrus", lines=0).armed()
        bench.emulator.fail("silent")
        with pytest.raises(DeviceError, match="acknowledge"):
            bench.poll_for(2)

    def test_another_mode_is_switched_to_xid(self):
        bench = Bench("cedrus", lines=0)
        bench.emulator.mode = b"3"
        assert bench.armed().emulator.mode == b"0"

    @pytest.mark.parametrize(
        ("device", "lines", "cause"),
        [({"firmware": 1}, 8, "needs XID 2"), ({}, 16, "has 8 output lines"), ({}, 0, "no buttons")],
    )
    def test_the_wrong_device_is_refused(self, device, lines, cause):
        with pytest.raises(DeviceError, match=cause):
            Bench("cedrus", CedrusEmulator(**device), lines=lines).armed()


class TestFirmata:
    def test_connecting_waits_for_a_board_that_restarts(self):
        bench = Bench("firmata", pins=[2])
        bench.emulator.fail("restart")
        zero = bench.armed().play([Pulse((1,), 0.01)])
        bench.poll_for(1)
        assert bench.changes(zero) == [(0, 1, 5), (0.01, 1, 0)]

    def test_a_later_restart_is_a_fault(self):
        bench = Bench("firmata", pins=[2]).armed()
        bench.emulator.fail("restart")
        with pytest.raises(DeviceError, match="restarted"):
            bench.poll_for(3)

    def test_rescue_does_not_wait_for_a_restart(self):
        bench = Bench("firmata", pins=[2])
        bench.emulator.fail("restart")
        bench.driver.rescue()
        assert bench.clock.now() == 100


class TestPulsePal:
    @given(st.floats(0.005, 10), st.sampled_from([-1, 1]))
    def test_a_voltage_is_never_exceeded_and_is_within_a_step(self, magnitude, sign):
        emulator = PulsePalEmulator()
        for _, data in PulsePal("x").script([Pulse((1,), 0.001, level=sign * magnitude)]):
            emulator.receive(data, 0.0)
        assert -1e-9 <= magnitude - sign * emulator.levels[1] <= 20 / 4096 + 1e-9

    def test_every_step_is_given_exactly(self):
        pal, emulator = PulsePal("x"), PulsePalEmulator()
        for step in (*range(-2048, 0, 7), *range(2047, 0, -7)):
            level = pal.capabilities.levels.floor(step * 20 / 4096)
            emulator.receive(
                b"\xd5\x50" + b"".join(w.data for w in pal.script([Pulse((1,), 1, 0, level)])), 0
            )
            assert emulator.levels[1] == pytest.approx(level)

    def test_connecting_overrides_saved_settings(self):
        bench = Bench("pulsepal")
        bench.emulator.parameters[2] |= {11: 500, 13: 1, 17: 0xFFFF}
        zero = bench.armed().play([Pulse((2,), 0.001)])
        bench.wait(2)
        assert bench.changes(zero) == [(0, 2, 5), (0.001, 2, 0)]
        assert not any(values[12] or values[13] for values in bench.emulator.parameters.values())

    @pytest.mark.parametrize("careful", [True, False])
    def test_a_remembered_fire_command_survives_a_plain_abort_but_not_make_safe(self, careful):
        bench = Bench("pulsepal").armed()
        bench.play([Pulse((1,), 1.0)])
        bench.port.write(b"\xd5\x4d\x01")
        bench.driver.make_safe() if careful else bench.port.write(b"\xd5\x50")
        bench.wait(3)
        assert [change.level for change in bench.emulator.changes] == [5, 0] * (1 if careful else 2)

    def test_a_halted_unit_names_its_cure(self):
        bench = Bench("pulsepal").armed()
        bench.port.write(b"\xd5\x4a")
        bench.wait(0.6)
        with pytest.raises(DeviceError, match="joystick"):
            bench.driver.make_safe()

    @pytest.mark.parametrize("call", ["connect", "rescue"])
    def test_a_pulse_pal_1_is_sent_no_voltage(self, call):
        bench = Bench("pulsepal", PulsePalEmulator(firmware=19))
        with pytest.raises(DeviceError, match="Pulse Pal 1"):
            getattr(bench.driver, call)()
        assert b"\xd5\x4a" not in bench.written()


class TestRehaMove3:
    def test_nothing_is_given_before_arming(self):
        bench = Bench("rehamove3")
        bench.driver.connect()
        bench.play([SHOCK])
        with pytest.raises(DeviceError, match="arm it first"):
            bench.poll_for(0.1)
        assert bench.changes() == []

    def test_an_electrode_error_raises(self):
        bench = Bench("rehamove3").armed()
        bench.emulator.fail("electrode")
        bench.play([SHOCK])
        with pytest.raises(DeviceError, match="electrode"):
            bench.poll_for(0.1)
        assert bench.changes() == []

    def test_a_script_of_ones_own_hears_of_the_last_pulses_error(self):
        bench = Bench("rehamove3").armed()
        bench.emulator.fail("electrode")
        bench.driver.pulse([1], 0.0002, 0.005)
        with pytest.raises(DeviceError, match="electrode"):
            bench.driver.pulse([1], 0.0002, 0.005)
        assert bench.emulator.at_rest

    def test_leaving_a_with_block_waits_for_the_last_pulses_result(self):
        bench = Bench("rehamove3")
        bench.emulator.fail("electrode")

        def session():
            with bench.driver as stimulator:
                stimulator.arm()
                stimulator.pulse([1], 0.0002, 0.005)

        with pytest.raises(DeviceError, match="electrode"):
            session()
        assert bench.emulator.at_rest

    @pytest.mark.parametrize(
        ("frame", "cause"),
        [
            (encode_frame(1, 2, b"\x80\x00\x04\xb0\x00").replace(b"\xb0", b"\xb4"), "damaged"),
            (encode_frame(1, 2, b"\x80\x06\x4f\xfc\x00"), "values"),
            (encode_frame(1, 99), "does not know"),
        ],
    )
    def test_error_replies_raise(self, frame, cause):
        bench = Bench("rehamove3").armed()
        bench.driver.send(frame)
        with pytest.raises(DeviceError, match=cause):
            bench.driver.poll()
        assert bench.changes() == []

    def test_every_current_on_every_channel(self):
        bench = Bench("rehamove3").armed()
        pulses = [Pulse((n % 4 + 1,), 240e-6, (n + 260) / 100, n / 2000) for n in range(-260, 261) if n]
        for pulse in pulses:
            bench.play([pulse])
        bench.poll_for(0.1)
        assert [change[1:] for change in bench.emulator.changes[::4]] == [(*p.lines, p.level) for p in pulses]
