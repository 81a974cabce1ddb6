"""The bad habits of real devices, each judged by what its emulator put out."""

import contextlib
import struct
from itertools import pairwise

import pytest

from rigctl_drivers import Cedrus, DeviceError, Firmata, HandshakeFailed, Pulse
from rigctl_drivers.devices.bbtk_emulator import BBTKEmulator
from rigctl_drivers.devices.cedrus_emulator import CedrusEmulator
from rigctl_drivers.devices.firmata_emulator import FirmataEmulator
from rigctl_drivers.devices.magstim_emulator import MagstimEmulator
from rigctl_drivers.devices.pulsepal_emulator import PulsePalEmulator
from tests.drivers.bench import Bench

VALVE, CODE = Pulse((8,), 0.025, -0.032), Pulse((1,), 0.008)
BUILDS = {"21": {}, "21-interim": {"interim": True}, "22": {"firmware": 22, "model": 3}}
every_build = pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)


class HandledPulsePal(PulsePalEmulator):
    """With its power switch, joystick and trigger inputs."""

    SPLASH_SCREEN, LINK, PARAM_SYNC = 5.0, 12, 3

    def __init__(self, **build):
        super().__init__(**build)
        self.stored = {}  # what an edge loads in param sync mode

    def switch_on(self, now):
        if self._model == 3:
            self.stall(now + self.SPLASH_SCREEN)

    def choose_continuous(self, channel, now):
        """As from the joystick's menu."""
        self.advance(now)
        self._set_loop(channel, 1, now)

    def click(self, now):
        """The joystick stops every train, tells the host nothing, and leaves loop mode as it is."""
        self.advance(now)
        self._stop(now)

    def edge(self, trigger, now):
        """A rising edge on trigger input 1 or 2."""
        self.advance(now)
        if self.trigger_modes[trigger] == self.PARAM_SYNC:
            for channel, values in self.stored.items():
                self.parameters[channel] |= values
            return
        for channel, values in self.parameters.items():
            if values.get(self.LINK + trigger - 1) and now >= self._playing_until[channel]:
                self._play(channel, now)


class OldCedrus(CedrusEmulator):
    """Firmware that tells neither its pulse length nor its logic."""

    def _answer(self, query, now):
        return b"" if query in (b"_mp", b"_al") else super()._answer(query, now)


class FlickeringCedrus(CedrusEmulator):
    """A StimTracker's light sensor reports just before every answer."""

    def _answer(self, query, now):
        return struct.pack("<4sIx", b"oA\x001", self._timer(now)) + super()._answer(query, now)


class MinimalFirmata(FirmataEmulator):
    """A sketch that tells only its version and name."""

    def _answer(self, query):
        return super()._answer(query) if query == [0x79] else b""


def pal(**build):
    return Bench("pulsepal", HandledPulsePal(**build))


def leave_loop_mode_on(bench):
    for channel in range(1, 5):
        bench.emulator.choose_continuous(channel, bench.clock.now())
    bench.emulator.click(bench.clock.now())
    bench.wait(0.01)
    bench.emulator.changes.clear()


class TestPulsePal:
    @every_build
    def test_loop_mode_left_on_makes_no_train_even_if_the_host_dies(self, build):
        bench = pal(**build)
        leave_loop_mode_on(bench)
        zero = bench.armed().play([Pulse((1, 2, 3, 4), 0.001)])
        bench.wait(4.5)
        assert bench.pulses(zero) == [(line, 0, 0.001) for line in range(1, 5)]
        assert not bench.emulator.stray_writes

    @every_build
    @pytest.mark.parametrize("step", [lambda pal: pal.preset([CODE]), lambda pal: pal.arm()])
    def test_loop_mode_chosen_during_a_pause_makes_no_train(self, build, step):
        bench = pal(**build).armed()
        leave_loop_mode_on(bench)
        step(bench.driver)
        zero = bench.play([CODE])
        bench.poll_for(3)
        assert bench.pulses(zero) == [(1, 0, 0.008)]

    @pytest.mark.parametrize("model", [2, 3])
    def test_firmware_22_tells_the_model(self, model):
        assert pal(firmware=22, model=model).armed().driver.identity == f"Pulse Pal {model}, firmware 22"

    def test_a_pulse_pal_3_is_given_time_to_start(self):
        bench = pal(firmware=22, model=3)
        bench.emulator.switch_on(bench.clock.now())
        zero = bench.armed().play([CODE])
        bench.poll_for(1)
        assert bench.pulses(zero) == [(1, 0, 0.008)]

    def test_a_rejected_shape_is_not_fired(self):
        bench = pal(firmware=22).armed()
        bench.driver.pulse([1], 0.001, 5.0)
        bench.emulator.fail("reject")
        with pytest.raises(DeviceError, match="rejected"):
            bench.driver.pulse([1], 0.001, 2.5)
        bench.wait(1)
        assert [change.level for change in bench.emulator.changes] == [5, 0]

    def test_param_sync_mode_cannot_link_a_trigger_again(self):
        bench = pal(firmware=22, model=3)
        bench.emulator.trigger_modes[2] = 3
        bench.emulator.stored = {1: {2: 0xFFFF, 12: 1}}
        bench.armed()
        for trigger in (2, 1):
            bench.emulator.edge(trigger, bench.clock.now())
        bench.wait(1)
        assert bench.changes() == []

    @pytest.mark.parametrize(("mark", "name"), [(b"W", "Wave Pal"), (b"S", "Synth Pal")])
    def test_other_firmware_is_named_and_sent_no_setting(self, mark, name):
        bench = pal(firmware=1, model=3, mark=mark)
        with pytest.raises(HandshakeFailed, match=name):
            bench.driver.connect()
        assert b"\xd5\x4a" not in bench.written()

    def test_firmware_22_halts_after_100_ms_and_the_cure_is_named(self):
        bench = pal(firmware=22).armed()
        bench.port.write(b"\xd5\x4a")
        bench.wait(0.11)
        with pytest.raises(DeviceError, match="joystick"):
            bench.driver.make_safe()

    @every_build
    def test_half_a_command_starts_nothing_and_strays_only_before_its_channel_on_firmware_21(self, build):
        whole = pal(**build).armed()
        whole.play([CODE])
        commands = {b"\xd5" + command for command in whole.written().split(b"\xd5")}
        for torn in {command[:cut] for command in commands for cut in range(1, len(command))}:
            bench = pal(**build).armed()
            bench.port.write(torn)
            bench.wait(0.01)
            bench.emulator.changes.clear()
            bench.build().rescue()
            bench.wait(2)
            assert not any(change.level for change in bench.emulator.changes), torn
            assert not bench.emulator.looping, torn
            lacks_channel = torn == b"\xd5\x52" or (torn[:2] == b"\xd5\x4a" and len(torn) < 4)
            assert bench.emulator.stray_writes == (lacks_channel and "firmware" not in build), torn

    @pytest.mark.parametrize("clicked", [True, False])
    def test_firmware_22_shows_that_a_click_cut_a_long_pulse_short(self, clicked):
        bench = pal(firmware=22).armed()
        zero = bench.play([Pulse((2,), 0.5)])
        bench.poll_for(0.1)
        if clicked:
            bench.emulator.click(bench.clock.now())
        with pytest.raises(DeviceError, match="joystick") if clicked else contextlib.nullcontext():
            bench.poll_for(1)
        assert bench.pulses(zero) == [(2, 0, 0.1 if clicked else 0.5)]

    def test_firmware_21_cannot_show_a_click(self):
        bench = pal().armed()
        zero = bench.play([Pulse((2,), 0.5)])
        bench.poll_for(0.1)
        bench.emulator.click(bench.clock.now())
        bench.poll_for(1)
        assert bench.pulses(zero) == [(2, 0, 0.1)]

    def test_a_pulse_that_we_cut_short_is_no_fault(self):
        bench = pal(firmware=22).armed()
        bench.play([Pulse((2,), 0.5)])
        bench.poll_for(0.1)
        bench.driver.make_safe()
        bench.poll_for(1)


def obeys_the_flash_rule(bench):
    return all(
        later - time >= 0.1 for (time, data), (later, _) in pairwise(bench.port.written) if data[:2] == b"mp"
    )


class TestCedrus:
    def test_equal_codes_write_the_flash_once_and_all_come_out(self):
        bench = Bench("cedrus", lines=8)
        for _ in range(2):
            with bench.build() as pod:
                for _ in range(50):
                    pod.send_code(1)
        assert [length for *_, length in bench.pulses()] == [0.010] * 100
        assert bench.emulator.flash_writes == 1
        assert obeys_the_flash_rule(bench)
        assert bench.clock.now() < 100 + 100 * 0.024 + 0.2

    def test_a_script_may_change_the_width(self):
        bench = Bench("cedrus", lines=8, buttons=True)
        with bench.driver as pod:
            for width in (0.025, 0.008, 0.008, 0.3, 0.025):
                pod.pulse([1], width)
        assert [length for *_, length in bench.pulses()] == [0.025, 0.008, 0.008, 0.3, 0.025]
        assert obeys_the_flash_rule(bench)

    @pytest.mark.parametrize("preset", [True, False])
    def test_one_pod_gives_a_valve_pulse_and_a_shorter_code(self, preset):
        bench = Bench("cedrus", lines=8).armed()
        if preset:
            bench.driver.preset([VALVE, CODE])
            assert not any(b"mp" in data for _, data in bench.driver.script([VALVE, CODE]))
        for _ in range(3):
            bench.emulator.changes.clear()
            zero = bench.play([VALVE, CODE])
            bench.poll_for(0.1)
            assert bench.pulses(zero) == [(8, -0.032, 0.025), (1, 0, 0.008)]
        assert bench.emulator.flash_writes == 1
        assert obeys_the_flash_rule(bench)

    def test_a_shorter_pulse_lasts_no_more_than_the_longest_if_the_host_dies(self):
        bench = Bench("cedrus", lines=8).armed()
        bench.driver.preset([VALVE, CODE])
        zero = bench.play([CODE], until=0)
        bench.wait(1)
        assert bench.pulses(zero) == [(1, 0, 0.025)]

    def test_scripts_made_before_connecting_keep_their_widths(self):
        bench = Bench("cedrus", lines=8)
        scripts = [bench.driver.script([Pulse((1,), width)]) for width in (0.008, 0.025)]
        assert min(script[0].at for script in scripts) >= -0.003
        bench.armed()
        for script in scripts * 2:
            for _, data in script:
                bench.driver.send(data)
        bench.poll_for(1)
        assert [length for *_, length in bench.pulses()] == [0.008, 0.025] * 2
        assert obeys_the_flash_rule(bench)

    def test_a_width_that_was_not_taken_is_a_fault_before_any_pulse(self):
        bench = Bench("cedrus", lines=8).armed()
        bench.port.write(b"mp" + bytes(4))  # somebody else's, which makes it deaf to ours
        with pytest.raises(DeviceError, match="pulse length"):
            bench.driver.preset([CODE])

    def test_a_pod_is_rescued_while_it_writes_its_flash(self):
        bench = Bench("cedrus", lines=8).armed()
        bench.port.write(b"mh\x01\x00mp\x08\x00\x00\x00")
        bench.build().rescue()
        assert bench.emulator.at_rest

    def test_firmware_without_the_optional_queries_works(self):
        bench = Bench("cedrus", OldCedrus(), lines=8)
        bench.armed().driver.preset([CODE])
        zero = bench.play([CODE])
        bench.poll_for(1)
        assert bench.pulses(zero) == [(1, 0, 0.008)]

    @pytest.mark.parametrize("port", [0, 1])
    def test_a_key_is_the_same_on_either_pad_of_a_lumina(self, port):
        bench = Bench("cedrus", CedrusEmulator(0, pad=True, product=b"0"), lines=0).armed()
        bench.emulator.press(4, bench.clock.now(), port)
        assert [(press.key, press.pressed) for press in bench.poll_for(0.2)] == [(4, True), (4, False)]
        assert Cedrus("x", lines=0).capabilities.keys == 8

    def test_a_pod_whose_lines_rest_high_is_refused(self):
        bench = Bench("cedrus", CedrusEmulator(negative_logic=True), lines=8)
        with pytest.raises(HandshakeFailed, match="negative logic"):
            bench.driver.connect()
        assert not bench.emulator.at_rest

    def test_negative_logic_is_accepted_only_where_pod_and_rig_agree(self):
        bench = Bench("cedrus", lines=8, negative_logic=True).armed()
        zero = bench.play([CODE])
        bench.poll_for(0.1)
        assert bench.pulses(zero) == [(1, 0, 0.008)]
        with pytest.raises(HandshakeFailed, match="positive logic"):
            Bench("cedrus", CedrusEmulator(active_low=True), lines=8, negative_logic=True).armed()

    def test_a_stimtrackers_inputs_are_not_taken_for_answers(self):
        bench = Bench("cedrus", FlickeringCedrus(product=b"S"), lines=8)
        assert bench.armed().driver.identity == "Cedrus StimTracker, XID 2"
        zero = bench.play([CODE])
        assert bench.poll_for(1) == []
        assert bench.pulses(zero) == [(1, 0, 0.008)]

    @pytest.mark.parametrize(("delay", "raised"), [(0.05, [1]), (0.11, [])])
    def test_half_a_line_command_can_be_completed_for_100_ms_only(self, delay, raised):
        bench = Bench("cedrus", lines=8).armed()
        bench.port.write(b"mh\x01")
        bench.wait(delay)
        bench.build().rescue()
        assert [line for line, *_ in bench.pulses()] == raised
        assert bench.emulator.at_rest


def firmata(pins, minimal=False, **board):
    sketch = MinimalFirmata if minimal else FirmataEmulator
    return Bench("firmata", sketch(pins, **board), pins=pins)


class TestFirmata:
    @pytest.mark.parametrize("minimal", [False, True])
    def test_a_restart_replays_no_burst(self, minimal):
        bench = firmata([2], minimal=minimal).armed()
        bench.emulator.fail("restart")

        def run():
            for _ in range(10):
                bench.driver.pulse([1], 0.025)
                bench.clock.sleep(0.275)

        with pytest.raises(DeviceError):
            run()
        bench.wait(3)
        assert len(bench.pulses()) == 1  # the one that was on its way cannot be called back
        assert bench.emulator.at_rest

    @pytest.mark.parametrize("minimal", [False, True])
    def test_the_announcement_of_a_restart_confirms_no_write(self, minimal):
        bench = firmata([2], minimal=minimal).armed()
        bench.emulator.fail("restart")
        bench.poll_for(2)
        for _, data in bench.driver.script([CODE]):
            bench.driver.send(data)
        with pytest.raises(DeviceError, match="restarted"):
            bench.poll_for(0.4)
        assert bench.driver.unanswered == 2

    def test_making_safe_does_not_swallow_a_restart(self):
        bench = firmata([14]).armed()
        bench.emulator.fail("restart")
        bench.wait(0)
        bench.wait(3)
        bench.driver.make_safe()
        for _ in range(2):
            with pytest.raises(DeviceError, match="restarted"):
                bench.driver.pulse([1], 0.01)
        bench.driver.close()
        bench.driver.connect()
        bench.driver.pulse([1], 0.01)
        assert len(bench.pulses()) == 1

    @pytest.mark.parametrize("pins", [[22, 23], [2, 53], [2, 20]])
    def test_a_pin_that_the_board_lacks_is_refused_and_never_set(self, pins):
        bench = firmata(pins, board_pins=20)
        with pytest.raises(HandshakeFailed, match=f"no digital output.*{pins[-1]}"):
            bench.driver.connect()
        assert not bench.emulator.stray_writes

    def test_a_sketch_without_the_optional_queries_works(self):
        bench = firmata([2], minimal=True).armed()
        zero = bench.play([CODE])
        bench.poll_for(1)
        assert bench.pulses(zero) == [(1, 0, 0.008)]
        assert bench.driver.unanswered == 0

    @pytest.mark.parametrize("baud", [57_600, 115_200])
    def test_a_pulse_within_one_port_is_never_held_up_by_another(self, baud):
        pins, message = list(range(2, 10)), 30 / baud
        for lines, onsets in [((1, 2), [1, 1]), ((7, 8), [1, 1]), ((1, 8), [1, 2])]:
            bench = firmata(pins, baud=baud).armed()
            zero = bench.play([Pulse(lines, 0.008)])
            bench.poll_for(0.1)
            assert bench.pulses(zero) == [
                (line, round(count * message, 7), 0.008) for line, count in zip(lines, onsets, strict=True)
            ]

    def test_the_query_does_not_stretch_the_shortest_pulse(self):
        bench = firmata([2], baud=57_600).armed()
        bench.play([Pulse((1,), 0.001)])
        bench.poll_for(0.01)
        assert [length for *_, length in bench.pulses()] == [0.001]
        assert bench.driver.unanswered == 0

    def test_configurable_firmatas_rate_can_be_chosen_and_is_suggested(self):
        assert Firmata("x", pins=[2]).link.baud == 57_600
        assert Firmata("x", pins=[2], baud=115_200).link.baud == 115_200
        bench = firmata([2])
        bench.emulator.fail("silent")
        with pytest.raises(HandshakeFailed, match="baud = 115200"):
            bench.driver.connect()


class TestBBTK:
    @pytest.mark.parametrize("link_check", [True, False])
    def test_nothing_is_sent_while_it_resets(self, link_check):
        bench = Bench("bbtk", link_check=link_check)
        with bench.driver as box:
            box.send_code(1)
            box.make_safe()
            box.send_code(2)
        assert [line for line, *_ in bench.pulses()] == [1, 2]
        assert not bench.emulator.lost

    def test_a_module_without_the_link_check_is_told_the_cure_and_left_in_step(self):
        module = BBTKEmulator(link_check=False)
        refused = Bench("bbtk", module)
        with pytest.raises(HandshakeFailed, match="link_check = false"):
            refused.driver.connect()
        bench = Bench("bbtk", module, link_check=False)
        bench.clock.wait_until(refused.clock.now() + 1)
        zero = bench.armed().play([Pulse((1, 2), 0.008)])
        assert bench.pulses(zero) == [(1, 0, 0.008), (2, 0, 0.008)]

    def test_a_late_answer_does_not_put_it_out_of_step(self):
        bench = Bench("bbtk").armed()
        bench.emulator.stall(bench.clock.now() + 0.3)
        bench.driver.make_safe()
        zero = bench.play([CODE])
        assert bench.pulses(zero) == [(1, 0, 0.008)]


class TestMagstim:
    def fired_at_50(self, bench):
        with contextlib.suppress(DeviceError):
            bench.driver.set_power(50)
            bench.driver.arm()
        return bench.emulator.trigger(bench.clock.now())

    def test_a_bistim_that_fires_both_units_at_once_is_refused(self):
        bench = Bench("magstim", MagstimEmulator("1"))
        with pytest.raises(HandshakeFailed, match="BiStim"):
            bench.driver.connect()
        assert self.fired_at_50(bench) == 0

    def test_a_bistim_that_is_switched_to_it_later_is_not_armed(self):
        bench = Bench("magstim", MagstimEmulator("2"))
        bench.driver.connect()
        bench.emulator.mode = "1"
        assert self.fired_at_50(bench) == 0

    @pytest.mark.parametrize("mode", ["0", "2", None])
    def test_a_single_pulse_is_accepted_with_or_without_the_query(self, mode):
        bench = Bench("magstim", MagstimEmulator(mode))
        bench.driver.connect()
        assert self.fired_at_50(bench) == 50
