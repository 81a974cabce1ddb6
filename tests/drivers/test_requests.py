"""What is refused before anything is sent."""

import math

import pytest

from rigctl_drivers import (
    BBTK,
    DS5,
    MMBTS,
    BioSemi,
    Cedrus,
    Firmata,
    Levels,
    Magstim,
    Pulse,
    PulsePal,
    RehaMove3,
    TriggerBox,
    Unsupported,
)

BOX, PAL, REHA, POD = TriggerBox("x"), PulsePal("x"), RehaMove3("x"), Cedrus("x", lines=8)
VALVE, CODE = Pulse((8,), 0.025, -0.032), Pulse((1, 2), 0.008)


@pytest.mark.parametrize(
    ("driver", "pulses", "cause"),
    [
        (BOX, [Pulse((0,), 0.01)], "no line 0"),
        (BOX, [Pulse((9,), 0.01)], "no line 9"),
        (BOX, [Pulse((), 0.01)], "at least one line"),
        (BOX, [Pulse((1,), math.nan)], "finite"),
        (BOX, [Pulse((1,), math.inf)], "finite"),
        (BOX, [Pulse((1,), 0.01, math.nan)], "finite"),
        (BOX, [Pulse((1,), -0.01)], "shortest"),
        (BOX, [Pulse((1,), 0.01, level=3.3)], "only high or low"),
        (BOX, [Pulse((1,), 0.01), Pulse((1, 2), 0.01, 0.01)], "leave 1 ms"),
        (BioSemi("x"), [VALVE], "clears itself after 8 ms and cannot give a pulse of 25 ms"),
        (BioSemi("x"), [CODE, Pulse((3,), 0.008, 0.008)], "leave 1 ms"),
        (MMBTS("x", mode="pulse"), [VALVE], "clears itself"),
        (POD, [Pulse((1,), 0.0025)], "steps of 1 ms"),
        (POD, [Pulse((8,), 0.025), CODE], "another device"),
        (POD, [Pulse((8,), 0.025, -0.01), CODE], "another device"),
        (Cedrus("x", lines=0), [CODE], "no output lines"),
        (Magstim("x"), [CODE], "no output lines"),
        (PAL, [Pulse((1,), 125e-6)], "steps of 0.05 ms"),
        (PAL, [Pulse((1,), 0.001, level=-10.1)], "at most 10 V"),
        (PAL, [Pulse((1,), 0.001, level=0.004)], "at least"),
        (PAL, [Pulse((1,), 0.001, level=math.nan)], "at most"),
        (PAL, [Pulse((1,), 0.001), Pulse((1,), 0.001, 0.003)], "leave 4 ms"),
        (REHA, [Pulse((1,), 0.0002)], "needs a current"),
        (REHA, [Pulse((1,), 0.0002, level=0.0078)], "ask for 7.5 mA or 8 mA"),
        (REHA, [Pulse((1,), 0.0002, level=-0.1305)], "at most 130 mA"),
        (REHA, [Pulse((1,), 0.005, level=0.001)], "longest"),
        (REHA, [Pulse((1, 2), 0.0002, level=0.001)], "one channel at a time"),
        (REHA, [Pulse((1,), 0.0002, 0, 0.001), Pulse((2,), 0.0002, 0, 0.001)], "2 ms apart"),
        (REHA, [Pulse((1,), 0.004, 0, 0.001), Pulse((2,), 0.0002, 0.006, 0.001)], "8.1 ms apart"),
    ],
)
def test_pulses(driver, pulses, cause):
    with pytest.raises(Unsupported, match=cause):
        driver.script(pulses)


def test_roles_share_a_device():
    assert BOX.script([CODE, Pulse((8,), 0.025, -0.020)]) == [
        (-0.020, b"\x80"),
        (0.0, b"\x83"),
        (0.005, b"\x03"),
        (0.008, b"\x00"),
    ]
    assert [write.at for write in POD.script([CODE, VALVE])] == [-0.035, -0.032, 0.0, 0.008]
    assert BioSemi("x").script([CODE, Pulse((8,), 0.008)]) == [(0.0, b"\x83")]
    assert [write.at for write in PAL.script([CODE, Pulse((4,), 0.025, -0.01)])] == [-0.013, -0.01, -0.003, 0]


@pytest.mark.parametrize(("code", "cause"), [(0, "1 or more"), (-1, "1 or more"), (256, "no line 9")])
def test_codes(code, cause):
    with pytest.raises(Unsupported, match=cause):
        BOX.send_code(code)


@pytest.mark.parametrize(
    ("driver", "options", "cause"),
    [
        (MMBTS, {}, "needs the option mode: set it to"),
        (MMBTS, {"mode": "P"}, "mode cannot be 'P'"),
        (MMBTS, {"mood": "pulse"}, "its options are mode"),
        (BBTK, {"link_check": "no"}, "link_check"),
        (Cedrus, {}, "needs the option lines"),
        (Cedrus, {"lines": True}, "lines cannot be"),
        (Cedrus, {"lines": 17}, "lines cannot be"),
        (Cedrus, {"lines": 8, "baud": 1200}, "baud cannot be"),
        *[
            (Firmata, {"pins": pins}, "pins cannot be")
            for pins in ([], [1], [13], [2, 2], [[2]], [128], 2, "23")
        ],
    ],
)
def test_options(driver, options, cause):
    with pytest.raises(Unsupported, match=cause):
        driver("x", **options)


def test_floor_keeps_the_sign_and_every_exact_step():
    levels = Levels("A", 0.130, 0.0005)
    assert [levels.floor(value) for value in (0.0078, -0.0078, 0.0004)] == [0.0075, -0.0075, 0]
    for steps in range(1, 261):
        assert levels.floor(steps * 0.5e-3) == pytest.approx(steps * 0.5e-3)
        levels.check(levels.floor(steps * 0.5e-3))


def test_ds5_scales():
    assert DS5(5, 0.025).current(3.3) == 0.0165
    assert DS5(10, 0.025).volts(-0.005) == -2
    DS5(10, 0.010).check(-0.010, 1.0)
    DS5(10, 0.025, limits_enabled=False).check(0.025, 5.0)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: DS5(3, 0.025), "input range"),
        (lambda: DS5(5, 25), "output range"),
        (lambda: DS5(5, 0.010).check(-0.011, 0.001), "beyond"),
        (lambda: DS5(5, 0.010).check(math.nan, 0.001), "beyond"),
        (lambda: DS5(5, 0.025).check(0.011, 0.001), "at most 10 mA"),
        (lambda: DS5(5, 0.025).check(0.001, 1.1), "at most 1 s"),
        (lambda: DS5(5, 0.025).check(0.001, 0), "more than 0"),
    ],
)
def test_ds5_refuses(attempt, cause):
    with pytest.raises(Unsupported, match=cause):
        attempt()
