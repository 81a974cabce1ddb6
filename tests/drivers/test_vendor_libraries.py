"""The NI and LabJack drivers against stand-ins that have the real libraries' signatures.

A call that the library lacks, or with arguments that it does not take, fails. What a device does with a
call is our reading of its documents, and these tests cannot show that it is right.
"""

import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from rigctl_drivers import NIDAQ, DeviceError, LabJack, Pulse, Unsupported, VirtualClock

LINES = "Dev1/port0/line0:2"


def like(kind):
    return mock.create_autospec(kind, instance=True, spec_set=True)


@pytest.fixture
def ni(monkeypatch):
    nidaqmx = pytest.importorskip("nidaqmx")
    from nidaqmx.system import Device, watchdog
    from nidaqmx.task import OutStream, Timing, collections

    kinds = [mock.create_autospec(kind, spec_set=True) for kind in (nidaqmx.Task, watchdog.WatchdogTask)]
    monkeypatch.setattr(nidaqmx, "Task", kinds[0])
    monkeypatch.setattr(watchdog, "WatchdogTask", kinds[1])
    task, dog = (kind.return_value for kind in kinds)
    task.do_channels, task.ao_channels = (
        like(collections.DOChannelCollection),
        like(collections.AOChannelCollection),
    )
    task.timing, task.out_stream, task.devices = like(Timing), like(OutStream), [like(Device)]
    task.devices[0].name, task.devices[0].product_type = "Dev1", "USB-6343"
    task.number_of_channels, task.timing.samp_clk_rate, dog.expired = 3, 1e5, False
    return SimpleNamespace(task=task, dog=dog, Watchdog=kinds[1], library=nidaqmx)


def written(task):
    return [call.args[0] for call in task.write.call_args_list]


def test_ni_lines_are_written_together_and_end_low(ni):
    with NIDAQ(LINES, lines=3, clock=VirtualClock()) as card:
        assert card.identity == "NI USB-6343, with a watchdog"
        ni.task.write.reset_mock()
        card.send_code(5)
    assert written(ni.task) == [[True, False, True], [False] * 3, [False] * 3]
    assert ni.task.close.called
    assert ni.dog.close.called


def test_ni_watchdog_lowers_the_lines_and_is_fed_only_during_a_run(ni):
    clock = VirtualClock()
    with NIDAQ(LINES, lines=3, clock=clock) as card:
        ni.Watchdog.assert_called_once_with("Dev1", timeout=1.0)
        ni.dog.cfg_watchdog_do_expir_states.assert_called_once_with([(LINES, ni.library.constants.Level.LOW)])
        ni.dog.reset_mock()
        for act in (card.poll, lambda: card.preset([]), card.poll, card.make_safe, card.poll):
            clock.sleep(0.2)
            act()
        assert [call[0] for call in ni.dog.method_calls] == ["start", "reset_timer", "stop"]


def test_an_ni_watchdog_that_expired_is_a_fault_and_is_cleared_to_make_safe(ni):
    with NIDAQ(LINES, lines=3, clock=VirtualClock()) as card:
        card.preset([])
        ni.dog.expired, ni.dog.reset_timer.side_effect = True, ni.library.DaqError("It has expired.", -200644)
        ni.dog.clear_expiration.reset_mock()
        with pytest.raises(DeviceError, match="has expired"):
            card.poll()
    ni.dog.clear_expiration.assert_called_once()


def test_an_ni_card_without_a_watchdog_says_so(ni):
    ni.dog.start.side_effect = ni.library.DaqError("No.", -200662)
    with NIDAQ(LINES, lines=3) as card:
        card.preset([])
        assert card.identity.endswith("without a watchdog")


def test_an_ni_port_with_other_lines_than_stated_is_refused(ni):
    with pytest.raises(DeviceError, match="it has 3 lines, and the option lines says 8"):
        NIDAQ(LINES, lines=8).connect()
    assert not ni.task.write.called


def test_an_analogue_pulse_is_a_buffer_that_ends_at_zero_and_is_never_above_what_was_asked(ni):
    ni.task.number_of_channels = 1
    with NIDAQ("Dev1/ao0", lines=1, analogue=True, clock=VirtualClock()) as card:
        ni.task.reset_mock()
        card.pulse([1], 0.0002, level=-2.0)
        assert [call[0] for call in ni.task.method_calls if "." not in call[0]] == [
            "write",
            "control",
            "start",
        ]
        ni.task.method_calls.clear()
    assert [call[0] for call in ni.task.method_calls][:2] == ["wait_until_done", "stop"]
    pulse, rest = written(ni.task)
    assert (pulse[20:], set(rest)) == ([0, 0], {0})
    assert all(-2.0 <= volts < -1.999 for volts in pulse[:20])


def test_an_analogue_output_that_is_too_slow_is_refused(ni):
    ni.task.number_of_channels, ni.task.timing.samp_clk_rate = 1, 5000.0
    with pytest.raises(DeviceError, match="run at 5000 Hz"):
        NIDAQ("Dev1/ao0", lines=1, analogue=True).connect()
    with pytest.raises(Unsupported, match="leave 12 ms between"):
        NIDAQ("x", lines=1, analogue=True).script([Pulse((1,), 2e-4), Pulse((1,), 2e-4, 0.01)])


@pytest.fixture
def ljm(monkeypatch):
    library, registers, log = pytest.importorskip("labjack.ljm"), {}, []

    def write(handle, name, value):
        registers[name] = float(value)
        log.append((name, value))

    acts = {
        "openS": lambda *_: 1,
        "close": None,
        "eWriteName": write,
        "eWriteNames": lambda handle, n, names, values: [
            write(handle, names[i], values[i]) for i in range(n)
        ],
        "eReadName": None,
        "eReadNames": lambda handle, n, names: [registers.get(name, 0.0) for name in names[:n]],
    }
    for name, act in acts.items():
        monkeypatch.setattr(library, name, mock.create_autospec(getattr(library, name), side_effect=act))
    return SimpleNamespace(library=library, registers=registers, log=log)


def test_a_t7_sets_only_its_own_pins_and_its_flash_only_once(ljm):
    for is_first in (True, False):
        ljm.log.clear()
        with LabJack("470012345", model="T7", pins=[9, 8, 16], clock=VirtualClock()) as jack:
            jack.send_code(5)
        assert any("WATCHDOG" in name for name, _ in ljm.log) == is_first
        assert [value for name, value in ljm.log if name == "DIO_STATE" and value] == [1 << 9 | 1 << 16]
    ljm.library.openS.assert_called_with("T7", "USB", "470012345")
    ours, registers = 0x10300, ljm.registers
    assert (registers["DIO_STATE"], registers["DIO_DIRECTION"], registers["DIO_INHIBIT"]) == (
        0,
        ours,
        0x7FFFFF - ours,
    )
    assert registers["WATCHDOG_DIO_INHIBIT_DEFAULT"] == registers["DIO_INHIBIT"]
    assert (registers["WATCHDOG_ENABLE_DEFAULT"], registers["WATCHDOG_DIO_STATE_DEFAULT"]) == (1, 0)


@pytest.mark.parametrize("port", ["ANY", "192.0.2.1", "COM3"])
def test_a_labjack_is_opened_only_by_its_serial_number(ljm, port):
    with pytest.raises(DeviceError, match="no LabJack's serial number"):
        LabJack(port, model="T7", pins=[8]).connect()
    assert not ljm.library.openS.called


def test_a_labjack_that_is_unplugged_raises(ljm):
    jack = LabJack("1", model="T4", pins=[8])
    jack.connect()
    ljm.library.eReadName.side_effect = ljm.library.LJMError(errorString="LJME_RECONNECT_FAILED")
    with pytest.raises(DeviceError, match="RECONNECT_FAILED"):
        jack.poll()


def test_a_u3_gets_the_packets_that_its_own_library_builds(monkeypatch):
    u3, packets = pytest.importorskip("u3"), []

    def exchange(self, command, length, *_, **__):
        packets.append(command[3:4] + command[6:])
        is_io = command[3] == 0x0B
        return [0, 0xF8, 0, command[3], *[0] * 6, 0xFF * is_io, 0xFF * is_io, *[0] * 64][:length]

    monkeypatch.setattr(u3.U3, "open", mock.create_autospec(u3.U3.open))
    monkeypatch.setattr(u3.U3, "isHV", False, raising=False)  # which opening finds out
    monkeypatch.setattr(u3.U3, "close", mock.create_autospec(u3.U3.close))
    monkeypatch.setattr(u3.U3, "_writeRead", exchange)
    monkeypatch.setattr(u3.U3, "_checkCommandBytes", lambda *_: None)
    with LabJack("320012345", model="U3", pins=[9, 4, 16], clock=VirtualClock()) as jack:
        jack.send_code(5)
    states = [packet[2:9] for packet in packets if packet[0] == 0 and packet[2] == 27]
    assert [27, 0x10, 0x02, 0x01, 0x00, 0x02, 0x01] in states  # the mask and the state, of FIO, EIO and CIO
    assert states[-1][4:] == [0, 0, 0]
    assert [packet[5:7] for packet in packets if packet[0] == 0x0B][-1] == [0xEF, 0xFD]  # what stays analogue
    assert [packet[1:6] for packet in packets if packet[0] == 0x09][-1] == [1, 0x10, 2, 0, 9]


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "nidaqmx", None)
    with pytest.raises(DeviceError, match=r"rigctl\[nidaq]"):
        NIDAQ(LINES, lines=3).connect()


def test_a_pin_that_the_model_lacks_is_refused():
    with pytest.raises(Unsupported, match="pins 4 to 19, and no pin 2"):
        LabJack("1", model="T4", pins=[2])
