"""The compiled firmware in simavr, and the emulator of `--sim` beside it, through the same transcripts."""

import random

import numpy as np
import pytest

from rigctl_drivers.devices.rigbox.emulator import RigboxEmulator
from tests.rigbox import measures
from tests.rigbox.host import (
    CORRUPT,
    DISORDER,
    HEARTBEAT,
    HUNG,
    LATE,
    MS,
    STARTED,
    STOP_LOOP,
    TOO_FAST,
    TOO_LONG,
    Host,
    crc,
    slip,
)
from tests.rigbox.simavr import Firmware, arduino_build, bare_build, require, run, sketch
from tests.support.commands import rigctl

every_build = pytest.mark.parametrize("build", [bare_build, arduino_build], ids=["avr-g++", "arduino"])


@pytest.fixture(params=[Firmware, RigboxEmulator], ids=["firmware", "emulator"])
def host(request):
    return Host(request.param(1.0))


def test_the_crc_is_the_catalogues():
    assert crc(b"123456789") == 0x29B1


def test_the_linter_finds_nothing():
    require("cppcheck")
    checks = ["--enable=warning,style,performance,portability", "--platform=avr8", "--std=c++11"]
    checks.append("--suppress=unusedStructMember")  # those of a frame are read by the host
    macros = ["-DISR(name)=void name()", "-DEMPTY_INTERRUPT(name)=", "-DATOMIC_BLOCK(how)="]
    assert run("cppcheck", *checks, *macros, "--quiet", "--error-exitcode=1", sketch() / "firmware.cpp") == ""


@pytest.mark.parametrize(("name", "why"), [("my box", "cannot open a sketch"), (".", "not empty")])
def test_a_sketch_needs_an_empty_folder_with_a_plain_name(tmp_path, name, why):
    (tmp_path / "notes.txt").write_text("mine")
    result = rigctl("new", "firmware", tmp_path / name)
    assert (result.status, why in result.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@every_build
def test_edges_keep_to_2_us_under_load_and_across_the_wrap(build):
    errors, reports, skews = measures.edge_errors(1, build=build)
    assert len(errors) > 700
    assert np.ptp(errors) <= 2e-6
    assert np.ptp(reports) <= 2e-6
    assert skews.max() <= 0.5e-6


@every_build
def test_lines_are_low_within_20_us_of_the_emergency_stop(build):
    assert measures.stop_delays(1, 100, build).max() <= 20e-6


def test_lines_are_low_within_5_ms_of_a_missed_heartbeat():
    delays = measures.heartbeat_delays(1, 5)
    assert delays.min() >= 0
    assert delays.max() <= 0.005


def test_it_starts_disarmed_and_takes_no_edge(host):
    assert host.state == (False, STARTED, 0)
    host.limit(1)
    assert host.ask(b"A", (300 * MS).to_bytes(4, "little")) == (False, STARTED, 0)
    host.queue((10, 1))
    host.wait(0.6)
    assert not host.rises()
    assert len([frame for frame in host.heard if frame[:2] == ("S", 0)]) == 3


def corrupt(host):
    frame = host.edge(host.now + 0.02, 2)
    host.send(frame[:3] + bytes([frame[3] ^ 4]) + frame[4:])


HALTS = {
    "heartbeat": (lambda host: host.wait(0.31), HEARTBEAT, 0),
    "stop loop": (lambda host: host.board.fail("stop-loop"), STOP_LOOP, 0),
    "a wrong bit": (corrupt, CORRUPT, 0),
    "an endless frame": (lambda host: host.send(b"E" * 19), CORRUPT, 0),
    "a wrong escape": (lambda host: host.send(b"\xdbP"), CORRUPT, 0),
    "an unknown letter": (lambda host: host.send(slip(b"Z\x01")), CORRUPT, 0),
    "a wrong length": (lambda host: host.send(slip(b"P\x01\x01")), CORRUPT, 0),
    "line 25": (lambda host: host.limit(25), CORRUPT, 0),
    "hang": (lambda host: host.board.fail("hang"), HUNG, 0),
    "restart": (lambda host: host.board.fail("restart"), STARTED, 0),
    "a line with no limit": (lambda host: host.queue((900, 4)), TOO_LONG, 3),
    "late": (lambda host: host.queue((-1, 0)), LATE, 0),
    "out of order": (lambda host: host.queue((100, 0)), DISORDER, 0),
    "far ahead": (lambda host: host.queue((5000, 0)), DISORDER, 0),
}


@pytest.mark.parametrize("mishap", HALTS)
def test_a_mishap_lowers_all_lines_and_they_stay_low_until_it_is_armed_anew(host, mishap):
    happen, cause, line = HALTS[mishap]
    assert host.arm(lines=[1, 2, 9, 24]) == (True, 0, 0)
    host.queue((5, 0x800101), (700, 2), (800, 0))
    host.wait(0.02)
    assert len(host.rises()) == 3
    happen(host)
    host.wait(0.05)
    assert (host.state, host.board.at_rest) == ((False, cause, line), True)
    host.board.failures.clear()
    assert host.ask(b"A", (300 * MS).to_bytes(4, "little")) == (False, cause, line)
    host.queue((10, 1))
    host.wait(0.9, pings=True)
    assert len(host.rises()) == 3
    host.origin = host.heard[-1][3] - round((host.now - 0.025) * 1000 * MS)  # it may have restarted
    assert host.arm() == (True, 0, 0)
    host.queue((60, 1), (70, 0))
    host.wait(0.1)
    assert len(host.rises()) == 4


def test_a_hang_with_interrupts_off_lowers_the_lines_too():
    host = Host(Firmware(1.0))
    host.arm()
    host.queue((5, 1))
    host.wait(0.02)
    host.board.hangs_with_interrupts = False
    host.board.fail("hang")
    host.wait(0.04)
    assert (host.state, host.board.at_rest) == ((False, HUNG, 0), True)


def test_an_open_loop_cannot_be_cleared(host):
    host.board.fail("stop-loop")
    host.wait(0.01)
    assert host.arm() == (False, STOP_LOOP, 0)


def test_a_line_that_stays_on_is_cut_at_its_limit(host):
    host.limit(5, longest=50)
    host.arm(lines=[])
    host.queue((5, 16))
    host.wait(0.2, pings=True)
    assert host.state == (False, TOO_LONG, 5)
    assert 0.05 <= host.falls()[0] - host.rises()[0] <= 0.052


@pytest.mark.parametrize(
    ("onsets", "is_allowed"),
    [([0, 100, 200], True), ([0, 10, 20, 120, 130], True), ([0, 9], False), ([0, 10, 20, 30], False)],
)
def test_it_holds_a_lines_rate_and_bursts(host, onsets, is_allowed):
    host.limit(1, period=100, burst_period=10, burst=3)
    host.arm(lines=[])
    host.queue(*((20 + onset + length, 1 - length) for onset in onsets for length in (0, 1)))
    host.wait(0.25)
    assert host.state == ((True, 0, 0) if is_allowed else (False, TOO_FAST, 1))
    assert len(host.rises()) == len(onsets) * is_allowed


@pytest.mark.parametrize(("first", "cause"), [(5, TOO_FAST), (200, 0)], ids=["made", "taken back"])
def test_the_rate_holds_across_a_disarm_for_pulses_that_were_made(host, first, cause):
    for onset in (first, 5):
        host.limit(1, period=500)
        host.arm(lines=[])
        host.queue((onset, 1), (onset + 1, 0))
        host.wait(0.01)
        state = host.ask(b"D")
    assert state[1] == cause
    assert len(host.rises()) == 1


def test_a_disarm_empties_the_queue_and_forgets_the_limits(host):
    host.arm()
    host.queue((5, 1), (100, 0), (110, 1), (120, 0))
    host.wait(0.01)
    assert host.ask(b"D") == (False, 0, 0)
    assert host.falls()[0] - host.rises()[0] < 0.006
    host.arm(lines=[])
    host.wait(0.2)
    host.queue((5, 1))
    host.wait(0.01)
    assert (host.state, len(host.rises())) == ((False, TOO_LONG, 1), 1)


def test_it_watches_its_lines_while_edges_come_faster_than_it_can_report_them(host):
    host.limit(2, longest=10)
    host.arm(lines=[1], heartbeat=1000)
    host.queue(*((300 + n / 5, n % 2 | 2 * (n > 150)) for n in range(240)))
    host.wait(0.6)
    assert host.state == (False, TOO_LONG, 2)
    assert host.falls()[-1] - host.rises(2)[0] < 0.012
    assert len([frame for frame in host.heard if frame[0] == "E"]) in range(200, 212)


def test_a_full_queue_halts_it(host):
    host.arm(heartbeat=1000)
    host.queue(*((500 + n, n % 2) for n in range(255)))
    host.wait(0.2)
    assert host.state[0]
    host.queue((800, 0))
    host.wait(0.01)
    assert host.state == (False, DISORDER, 0)


def test_a_bouncing_press_is_one_press_at_its_first_contact_and_a_spike_is_none():
    host = Host(Firmware(1.0))
    for start, level in ((0.1, True), (0.2, False)):
        for n in range(7):
            host.board.contact(3, start + n * 0.0007, level == (n % 2 == 0))
    host.board.contact(4, 0.15, True)
    host.board.contact(4, 0.151, False)
    host.wait(0.3)
    presses = [frame[1:] for frame in host.heard if frame[0] == "B"]
    assert [press[1:] for press in presses] == [(3, 1), (3, 0)]
    assert [press[0] for press in presses] == pytest.approx([host.ticks(0.1), host.ticks(0.2)], abs=0.1 * MS)


@pytest.mark.parametrize("is_armed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_random_bytes_never_raise_a_line(host, seed, is_armed):
    rng = random.Random(seed)
    alphabet = [*range(256), *b"\xc0\xdb\xdc\xddELACPD" * 12]
    for _ in range(40):
        if is_armed:
            host.send(b"\xc0")
            assert host.arm()[0]
        host.send(bytes(rng.choices(alphabet, k=400)))
        host.wait(0.025)
        assert not host.state[0]
    assert not host.rises()


def play(board, seed):
    """Any frames in any order, each some milliseconds from any moment at which the board would act."""
    rng, host = random.Random(seed), Host(board)
    latest = 0.0
    for step in range(1, 60):
        act = rng.choices(
            ["arm", "pulse", "limit", "ask", "noise", "loop", "press", "hold"], [5, 12, 2, 2, 1, 1, 1, 1]
        )
        match act[0]:
            case "arm":
                for line in rng.sample([1, 2, 9, 24], 3):
                    host.limit(line, longest=rng.choice([25, 75, 175]), period=rng.choice([0, 75, 175]))
                host.arm(lines=[], heartbeat=rng.choice([125, 325]))
            case "pulse" | "hold":
                latest = max(latest, host.now) + rng.choice([0.05, 0.05, 0.1, -0.1])
                host.send(host.edge(latest + 0.013, rng.choice([1, 2, 0x100, 0x800001])))
                host.send(host.edge(latest + 0.023, 0) if act[0] == "pulse" else b"")
            case "limit":
                host.limit(rng.choice([1, 2]), 125)
            case "ask":
                host.ask(rng.choice([b"D", b"C", b"P"]))
            case "noise":
                host.send(rng.randbytes(rng.randint(1, 30)) + b"\xc0")
            case "loop":
                host.board.failures ^= {"stop-loop"}
            case "press":
                host.board.press(step % 8 + 1, host.now + 0.002)
        host.wait(0.01 + step * 0.1 - 0.05 - host.now)
        host.send(slip(b"P\x03") if rng.random() < 0.9 else b"")
        host.wait(0.05)
    return host


@pytest.mark.parametrize("seed", range(12))
def test_the_emulator_gives_the_firmwares_transcript(seed):
    def frames(host, letter):
        own = [frame for frame in host.heard if frame[0] == letter and frame[1:2] != (0,)]
        at = 3 if letter == "S" else 1
        times = [(frame[at] - host.origin) % 2**32 / MS for frame in own]
        return times, [frame[1:3] + frame[5:] if letter == "S" else frame[2:] for frame in own]

    real, emulated = play(Firmware(1.0), seed), play(RigboxEmulator(1.0), seed)
    for letter, within in (("S", 4), ("E", 0.002), ("B", 0.1)):
        (times, fields), (expected_times, expected) = frames(emulated, letter), frames(real, letter)
        assert fields == expected
        assert times == pytest.approx(expected_times, abs=within)
    for line in (1, 2, 9, 24):
        assert emulated.rises(line) == pytest.approx(real.rises(line), abs=0.005)
    assert emulated.falls() == pytest.approx(real.falls(), abs=0.005)
