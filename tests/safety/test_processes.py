"""What only real processes, terminals and disks can show. The emulators say what reached the participant."""

import contextlib
import itertools
import math
import os
import signal
import statistics
import struct
import subprocess
import sys
import time

import psutil
import pytest

from rigctl import system
from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.rig import Rig
from rigctl.stimulation.messages import Arm, Connected, Ended, Run, Stop
from rigctl.stimulation.process import StimulationProcess
from rigctl.views.participant.psychopy_display import Worker
from rigctl_drivers import Cedrus, Magstim, RehaMove3, TriggerBox
from rigctl_drivers.server import EmulatorServer
from tests.support.commands import RIGCTL, started, wait_for
from tests.support.files import (
    PAD,
    STREAM,
    TMS_RIG,
    electric_protocol,
    electric_rig,
    events_of,
    json_of,
    plan_of,
    touch_protocol,
    touch_rig,
    write,
)
from tests.support.real_trains import CASES, spacing_errors
from tests.support.sessions import simulate
from tests.support.stop_key import StopKey

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs pseudo-terminals, signals and setsid")

if sys.platform == "linux":
    from tests.support.faults import Terminal

RUN = ["run", "p.toml", "--rig", "rig.toml", "--subject", "s", "--out", "session", "--yes"]
# Each stands in for the world in every process of rigctl, and is steered by files beside it.
TROUBLED_DISK = """
import os, sys, time

def trouble(event, arguments):
    path = str(arguments[0] if event == "open" else arguments[1] if event == "os.rename" else "")
    if path.startswith("session/") and (event == "os.rename" or arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        if os.path.exists("locked") and path in ("session/events.tsv", "session/log.tsv"):
            raise PermissionError(13, "Permission denied")
        while os.path.exists("slow"):
            time.sleep(0.02)

sys.addaudithook(trouble)
"""
SLEEPY_CLOCK = """
import mmap, struct, time

with open("slept", "r+b") as file:
    slept = mmap.mmap(file.fileno(), 8)
awake = time.perf_counter
time.perf_counter = lambda: awake() - struct.unpack("d", slept)[0]
"""


class Room:
    def __init__(self, folder, server):
        self.folder, self.server, self.out, self.terminals = folder, server, folder / "session", []

    def set_up(self, trials=200, interval="100 ms", site="", shim=""):
        ports = self.server.ports
        pad = PAD.replace('port = "pad"', f'port = "{ports["pad"]}"')
        rig = electric_rig("rehamove3", ports["stimulator"], ports["box"], site, pad)
        write(self.folder, "rig.toml", rig.replace('"biosemi"', '"triggerbox"'))
        write(self.folder, "p.toml", electric_protocol(trials=trials, interval=interval))
        write(self.folder, "sitecustomize.py", shim)

    def start(self, *arguments, **options):
        self.terminals.append(
            Terminal(*arguments, cwd=self.folder, env={"PYTHONPATH": str(self.folder)}, **options)
        )
        return self.terminals[-1]

    def arm(self, *arguments, until=0):
        terminal = self.start(*(arguments or RUN), "--no-window")
        terminal.answer("Type off", "off")
        terminal.answer("Type arm", "arm")
        wait_for(lambda: len(self.shocks()) >= until)
        return terminal

    def processes(self):
        session = psutil.Process(self.terminals[-1].process.pid)
        (stimulation,) = (child for child in session.children() if "spawn_main" in " ".join(child.cmdline()))
        return session, stimulation

    def shocks(self):
        with self.server.locked() as emulators:
            return [change.time for change in emulators["stimulator"].changes if change.level > 0]

    def is_armed(self):
        with self.server.locked() as emulators:
            return emulators["stimulator"].armed


@pytest.fixture
def room(tmp_path):
    devices = {"stimulator": RehaMove3("x"), "box": TriggerBox("x"), "pad": Cedrus("x", lines=0)}
    with EmulatorServer({name: device.emulator() for name, device in devices.items()}) as server:
        yield (room := Room(tmp_path, server))
        for terminal in room.terminals:
            with contextlib.suppress(psutil.NoSuchProcess):
                parent = psutil.Process(terminal.process.pid)
                for process in (*parent.children(recursive=True), parent):
                    process.kill()
            terminal.process.wait()
            terminal.close()


def test_piped_words_do_not_arm_while_the_window_is_open(room):
    room.set_up()
    display = {"QT_QPA_PLATFORM": "offscreen", "WAYLAND_DISPLAY": str(room.folder / "none")}
    with started(*RUN, cwd=room.folder, env=os.environ | display, stdin=subprocess.PIPE) as run:
        run.stdin.write("off\narm\n")
        run.stdin.close()
        assert any('"off" was piped in' in line for line in run.stdout)
        run.terminate()
        assert run.wait(60) == 130
    assert (room.shocks(), room.out.exists()) == ([], False)


def test_the_stop_keys_outlast_all_that_a_terminal_goes_through(room):
    room.set_up()
    shell = room.start(command=["env", "PS1=shell> ", "HISTFILE=", "bash", "--norc", "--noprofile", "-i"])
    shell.answer("shell> ", " ".join([*RIGCTL, *RUN, "--no-window"]))
    shell.answer("Type off", "off")
    shell.expect("Type arm")
    shell.type("\x1a")
    shell.answer("shell> ", "fg", count=2)
    time.sleep(1)
    shell.type("arm\n")
    wait_for(room.shocks)
    shell.type(b"\xe4")  # a-umlaut from a Latin-1 terminal
    time.sleep(0.2)
    shell.type("\x13p")  # Ctrl-S, and pause
    shell.expect("Paused and disarmed")
    assert not room.is_armed()
    given = len(room.shocks())
    shell.type("q")
    shell.expect("The session was stopped")
    assert len(room.shocks()) == given < 200


def test_a_stalled_link_gives_no_burst(room):
    room.set_up(trials=20, interval="60 ms")
    terminal = room.arm(until=5)
    with room.server.locked():
        time.sleep(0.3)
    assert terminal.process.wait(60) == 0, terminal.text
    assert min(second - first for first, second in itertools.pairwise(room.shocks())) > 0.04
    assert "mistimed" in [row["status"] for row in events_of(room.out)]
    assert any("stalled" in text for text in json_of(room.out, "session.json")["warnings"])


def test_a_locked_or_slow_disk_costs_no_row_and_the_stop_button_does_not_wait_for_it(room):
    room.set_up(shim=TROUBLED_DISK)
    terminal = room.arm(until=3)
    locked, slow = room.folder / "locked", room.folder / "slow"
    locked.touch()
    terminal.expect("No row is lost")
    locked.unlink()
    slow.touch()
    given = len(room.shocks())
    wait_for(lambda: len(room.shocks()) > given + 15)  # longer than the watchdog's period
    session, _ = room.processes()
    session.suspend()
    room.server.press("pad", 4)
    given = len(room.shocks())
    wait_for(lambda: not room.is_armed())
    session.resume()
    slow.unlink()
    assert terminal.process.wait(60) == 130, terminal.text
    assert len(events_of(room.out)) == len(room.shocks()) <= given + 1
    assert "stop button" in json_of(room.out, "session.json")["ended"]["why"]
    assert "No row is lost" in (room.out / "log.tsv").read_text()
    assert not list(room.out.glob("*unsaved*"))


@pytest.mark.parametrize("both", [False, True], ids=["the session", "both processes"])
def test_pulses_given_while_the_session_hung_count_after_it_is_killed(room, both):
    room.set_up(trials=30, interval="60 ms", site="max_pulses = 30")
    terminal = room.arm(until=3)
    session, stimulation = room.processes()
    session.suspend()
    given = len(room.shocks())
    wait_for(lambda: len(room.shocks()) > given + 4)
    if both:
        stimulation.kill()
    else:
        wait_for(lambda: json_of(room.out, "session.json")["ended"])
        assert len(events_of(room.out)) == len(room.shocks())
    session.kill()
    terminal.process.wait()
    assert room.arm("resume", "session", "--yes").process.wait(60) == 0
    statuses = [row["status"] for row in events_of(room.out)]
    assert 30 - statuses.count("unconfirmed") <= len(room.shocks()) <= len(statuses) == 30
    assert statuses.count("unconfirmed") <= 1


def test_a_computer_that_slept_gives_no_pulse_on_waking(room):
    """Linux's steady clock stands still in a suspend, and that is all that a frozen process lacks."""
    room.set_up(interval="500 ms", shim=SLEEPY_CLOCK)
    (slept := room.folder / "slept").write_bytes(bytes(8))
    terminal = room.arm(until=2)
    processes = room.processes()
    for process in processes:
        process.suspend()
    start = time.perf_counter()
    time.sleep(0.6)
    given = len(room.shocks())
    with slept.open("r+b") as file:
        file.write(struct.pack("d", time.perf_counter() - start))
    for process in processes:
        process.resume()
    assert terminal.process.wait(60) == 1
    assert "slept" in json_of(room.out, "session.json")["ended"]["why"]
    assert (len(room.shocks()), room.is_armed()) == (given, False)


def test_a_hang_while_arming_is_met_by_the_watchdog(room):
    room.set_up()
    terminal = room.start(*RUN, "--no-window")
    terminal.answer("Type off", "off")
    terminal.expect("Type arm")
    _, stimulation = room.processes()
    with room.server.locked() as emulators:
        obey = emulators["stimulator"]._obey

        def hang_once_armed(frame, now):
            obey(frame, now)
            if emulators["stimulator"].armed:
                stimulation.send_signal(signal.SIGSTOP)

        emulators["stimulator"]._obey = hang_once_armed
    terminal.answer("Type arm", "arm")
    assert terminal.process.wait(30) == 1  # starting up may take a minute, and arming may not
    assert (room.is_armed(), room.shocks()) == (False, [])


class Stimulating:
    """The stimulation process, with this test as its session."""

    def __init__(self, folder, rig, **options):
        (account := folder / "account").touch()
        self.process, self._reports = StimulationProcess(Rig.parse(rig, "lab.toml"), account, **options), []
        self.connected = self.hears(Connected)

    def hears(self, kind):
        def heard():
            self._reports.extend(self.process.receive(0.01))
            return next((report for report in self._reports if isinstance(report, kind)), None)

        return wait_for(heard)


def test_the_screens_stop_key_reaches_the_stimulation_without_the_session(room):
    ports, flag = room.server.ports, system.SharedFlag()
    with contextlib.closing(Worker("the screen", StopKey, {2: flag})) as screen:
        session = Stimulating(room.folder, touch_rig(ports["box"], ports["stimulator"]), stop_key=flag)
        touch = Cue(doses=(Dose(site="left-index-1", kind="touch", length=0.01),))
        session.process.send(Run(((0.0, touch),), lead=100))
        screen.send("press")  # and nobody ever polls the screen
        assert session.hears(Ended).by_participant


def test_a_stop_from_the_session_is_heard_while_a_magstim_charges(tmp_path):
    devices = {"unit": Magstim("x").emulator(), "box": TriggerBox("x").emulator()}
    devices["unit"].power = 0
    with EmulatorServer(devices) as server:
        rig = TMS_RIG.replace('"a"', f'"{server.ports["box"]}"').replace('"b"', f'"{server.ports["unit"]}"')
        session = Stimulating(tmp_path, rig.replace("60 %", "100 %"))
        session.process.send(Arm((Dose(site="right-si", kind="tms", power=100),)))
        wait_for(lambda: devices["unit"].power == 100)  # which takes a second to settle
        session.process.send(Stop())
        assert session.hears(Ended) == Ended(None, {})
    assert devices["unit"]._used_at == -math.inf  # it was never armed


def test_the_stimulation_process_collects_no_garbage_and_says_whether_it_has_priority(room, monkeypatch):
    shim = "import gc, pathlib\ngc.disable = pathlib.Path(__file__).with_name('disabled').touch"
    write(room.folder, "sitecustomize.py", shim)
    monkeypatch.setenv("PYTHONPATH", str(room.folder))
    rig = touch_rig(room.server.ports["box"], room.server.ports["stimulator"])
    session = Stimulating(room.folder, rig)
    assert (room.folder / "disabled").exists()
    is_real_time = os.sched_getscheduler(session.process.pid) == os.SCHED_FIFO
    assert is_real_time == (session.connected.priority_cure is None)
    assert is_real_time or "rtprio" in session.connected.priority_cure
    session.process.send(Stop())
    session.hears(Ended)


def test_a_replay_says_that_it_is_one_and_a_real_session_refuses_it(room):
    simulate(plan_of(touch_protocol(), touch_rig(more=STREAM)), room.folder / "old")
    name = f"replay-{os.getpid()}"
    stream = STREAM.replace("Amplifier", name)
    write(
        room.folder, "rig.toml", touch_rig(room.server.ports["box"], room.server.ports["stimulator"], stream)
    )
    write(room.folder, "p.toml", touch_protocol())
    with started("replay", room.folder / "old" / "recording.xdf", "--name", name) as replay:
        assert any("waiting for a listener" in line for line in replay.stdout)
        terminal = room.start(*RUN, "--no-window")
        assert terminal.process.wait(60) == 2
    terminal.expect("is a replay of a recording")


@pytest.mark.parametrize("case", CASES)
def test_every_pulse_of_a_train_or_sequence_reaches_a_real_port_in_its_turn(case):
    # The spacing's error is the benchmark's. Here a pulse only has to be nearer its own place than another.
    assert abs(statistics.median(spacing_errors(*CASES[case]))) < 0.005
