"""The byte sequences of the vendors' documents and of public drivers, against both driver and emulator."""

import pytest

from rigctl_drivers import BBTK, DS5, MMBTS, BioSemi, BpodValves, Cedrus, Parallel, Pulse, TriggerBox
from rigctl_drivers.devices import bbtk, bpod_valves, cedrus, firmata, magstim, pulsepal, rehamove3
from rigctl_drivers.devices.pulsepal import Parameter
from tests.drivers.bench import Bench

REHA_START = "F0 81 55 81 58 81 55 81 55 00 00 00 0F"
REHA_PULSE = "F0 81 55 81 4E 81 D3 81 AF 04 02 82 81 5A A5 50 00 06 44 B0 00 81 5A A4 10 00 0F"
REHA_OK = "F0 81 55 81 5B 81 C6 81 F4 04 03 00 00 0F"
FOUR = (1, 2, 3, 4)


def script(driver, lines, duration=0.008):
    return b"".join(write.data for write in driver.script([Pulse(lines, duration)]))


def voltage(channel, volts):
    return pulsepal.encode_parameter(Parameter.VOLTAGE, channel, pulsepal.voltage_code(volts))


BUILT = [
    (script(TriggerBox("x"), (1,)), "01 00"),
    (script(TriggerBox("x"), FOUR), "0F 00"),
    (script(BioSemi("x"), FOUR), "0F"),
    (script(MMBTS("x", mode="pulse"), FOUR), "0F"),
    (script(MMBTS("x", mode="simple"), FOUR), "0F 00"),
    (script(Parallel("x"), (1, 2)), "03 00"),
    (script(Parallel("x"), FOUR), "0F 00"),
    (bbtk.RESET, "52 52"),
    (script(BBTK("x"), FOUR), "30 46 30 30"),
    (script(Cedrus("x", lines=16), FOUR, 0.025), "6D 70 19 00 00 00 6D 68 0F 00"),
    (cedrus.encode_lines(0x101), "6D 68 01 01"),
    (cedrus.encode_lines(0), "6D 68 00 00"),
    (bpod_valves.IDENTIFY, "FF"),
    (script(BpodValves("x"), FOUR), "42 0F 42 00"),
    (script(BpodValves("x"), (2, 3, 5)), "42 16 42 00"),
    (
        pulsepal.encode_shape(1, 5.0, 0.025),
        "D5 4A 02 01 00 C0 D5 4A 04 01 F4 01 00 00 D5 4A 0A 01 F4 01 00 00",
    ),
    (pulsepal.encode_shape(1, 5.0, 250e-6)[6:14], "D5 4A 04 01 05 00 00 00"),
    (pulsepal.encode_parameter(Parameter.LINK_1, 1, 0), "D5 4A 0C 01 00"),
    (pulsepal.encode_fire(FOUR), "D5 4D 0F"),
    (voltage(1, DS5(10, 0.025).volts(0.005)), "D5 4A 02 01 99 99"),
    (voltage(2, 0.0)[-2:], "00 80"),
    (firmata.ASK_VERSION + firmata.ASK_FIRMWARE, "F9 F0 79 F7"),
    (firmata.encode_output_mode(2), "F4 02 01"),
    (firmata.encode_pins([2, 3, 4, 5], 0xF), "90 3C 00"),
    (firmata.encode_pins([4, 5, 6, 7], 0xF), "90 70 01"),
    (rehamove3.encode_frame(0, rehamove3.RehaCommand.START, b"\0"), REHA_START),
    (rehamove3.encode_pulse(1, 1, 0.020, 250e-6), REHA_PULSE),
    (rehamove3.encode_frame(2, rehamove3.RehaCommand.STOP), "F0 81 55 81 59 81 9C 81 78 08 04 0F"),
    (magstim.TAKE_CONTROL, "51 40 6E"),
    (magstim.RELEASE_CONTROL, "52 40 6D"),
    (magstim.encode_power(50), "40 30 35 30 2A"),
    (magstim.ARM, "45 42 78"),
    (magstim.DISARM, "45 41 79"),
    (magstim.ASK_SETTINGS, "4A 40 75"),
    # Commands that the driver never sends, as a check of its checksum
    (magstim.with_checksum(b"EH"), "45 48 72"),
    (magstim.with_checksum(b"F@"), "46 40 79"),
    (magstim.with_checksum(b"ND"), "4E 44 6D"),
    (magstim.with_checksum(b"\\@"), "5C 40 63"),
    (magstim.with_checksum(b"x@"), "78 40 47"),
    (magstim.with_checksum(b"I@"), "49 40 76"),
]


@pytest.mark.parametrize(("built", "vector"), BUILT, ids=[vector for _, vector in BUILT])
def test_frames(built, vector):
    assert built == bytes.fromhex(vector)


FIRMATA = {"pins": [2, 3, 4, 5]}
OUTPUTS = "F4 02 01 F4 03 01 F4 04 01 F4 05 01"


@pytest.mark.parametrize(
    ("name", "options", "sent", "high"),
    [
        ("triggerbox", {}, "31", {1, 5, 6}),  # the text "1" is code 49
        ("bbtk", {}, "30 46", FOUR),
        ("bbtk", {}, "30 46 52 52", ()),
        ("bbtk", {}, "30 46 0A 30 30", FOUR),  # a newline shifts the framing
        ("bbtk", {}, "30 66", ()),
        ("cedrus", {"lines": 16}, "6D 68 01 01", {1, 9}),
        ("cedrus", {"lines": 16}, "6D 68 00 FF", range(9, 17)),
        ("cedrus", {"lines": 16}, "6D 68 FE FF", range(2, 17)),
        ("bpod-valves", {}, "42 16", {2, 3, 5}),
        ("bpod-valves", {}, "4F 02 4F 33 43 32", {3}),
        ("bpod-valves", {}, "05", {5}),  # a lost 42 makes a toggle
        ("bpod-valves", {}, b"_c1".hex(), {1}),  # and so does probing for a Cedrus
        ("pulsepal", {}, "D5 4D 0F", FOUR),
        ("pulsepal", {}, "4D 0F", ()),
        ("pulsepal", {}, "D5 4F 02 00 C0", {2}),
        ("pulsepal", {}, "D5 4F 02 00 C0 D5 4F 02 00 80", ()),
        ("firmata", FIRMATA, "90 3C 00", ()),
        ("firmata", FIRMATA, f"{OUTPUTS} 90 3C 00", FOUR),
        ("firmata", FIRMATA, f"{OUTPUTS} 90 3C 00 F5 02 00", {2, 3, 4}),
        ("firmata", FIRMATA, f"{OUTPUTS} 90 3C 00 FF", ()),
    ],
)
def test_emulated_lines(name, options, sent, high):
    emulator = Bench(name, **options).emulator
    emulator.receive(bytes.fromhex(sent), 0.0)
    assert {line for line, level in emulator.levels.items() if level} == set(high)


@pytest.mark.parametrize(
    ("name", "exchanges"),
    [
        ("bpod-valves", [("FF", "FE 02 00 00 00"), ("42 0F", "01")]),
        ("pulsepal", [("D5 48", "4B 15 00 00 00"), ("D5 4A 02 01 00 C0", "01"), ("D5 50", "")]),
        ("rehamove3", [(REHA_START, None), (REHA_PULSE, REHA_OK)]),
        (
            "magstim",
            [
                ("45 42 78", "45 53 67"),
                ("51 40 6E", "51 89 25"),
                ("5A", "3F"),
                ("40 31 30 31 2D", "40 3F 80"),
                ("40 30 35 30 2A", None),
                ("4A 40 75", "4A 89 30 35 30 30 30 30 30 30 30 77"),
                ("45 42 78", None),
                ("51 40 6E", "51 8A 24"),
                ("51 40 6E", None),
                ("51 40 6E", "51 8C 22"),
            ],
        ),
    ],
)
def test_emulated_replies(name, exchanges):
    bench = Bench(name)
    for sent, reply in exchanges:
        bench.port.write(bytes.fromhex(sent))
        bench.clock.sleep(0.4)
        received = bench.port.read()
        assert reply is None or received == bytes.fromhex(reply)


def test_emulated_key_press():
    pad = Cedrus("x", lines=0).emulator()
    pad.press(1, 1.0)
    assert pad.receive(b"", 2.0) == bytes.fromhex("6B 30 E8 03 00 00 6B 20 4C 04 00 00")


def test_rehamove3_checksum():
    header = rehamove3.encode_frame(0x31 >> 2, 0x132, b"3456789")[5:9]  # its body is the text 123456789
    assert header == bytes([0x81, 0x31 ^ 0x55, 0x81, 0xC3 ^ 0x55])
