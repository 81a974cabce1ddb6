"""What the tests hold to its bound, and the benchmark prints. Times are in seconds, from simavr's cycles."""

import itertools
import random

import numpy as np

from rigctl.protocol.cues import Cue, Dose
from rigctl.stimulation.messages import Run
from rigctl_drivers import EmulatedPort
from tests.rigbox.host import HEARTBEAT, STOP_LOOP, Host, slip
from tests.stimulation.test_executor import Bench

from .simavr import HERTZ, Firmware, bare_build

RIG = """format = 1
[devices.box]\ndriver = "rigbox"\nport = "box"
[trigger]\ndevice = "box"\nlines = [1, 2, 3, 4, 5, 6, 7, 8]\nwidth = "8 ms"
[sites.left-index-1]\nkind = "touch"\ndevice = "box"\nlines = [9]\ndelay = "32 ms"
[sites.left-index-2]\nkind = "touch"\ndevice = "box"\nlines = [10]\ndelay = "32 ms"
"""
TOUCH = Cue(doses=(Dose(site="left-index-1", kind="touch", length=0.025),), code=1)


def _load(host, rng, seconds):
    """Pings all the time, and buttons that chatter."""
    for _ in range(round(seconds * 2000)):
        host.board.contact(rng.randint(1, 8), host.now + rng.uniform(0, seconds), rng.random() < 0.5)
    host.send(slip(b"P\x01") * round(seconds * 600))


def edge_errors(seed, seconds=5.0, build=bare_build):
    """Of each edge against its tick, and the skew between its ports. The board's clock wraps after 4 s."""
    rng, host = random.Random(seed), Host(Firmware(1.0, build))
    host.arm()
    asked, time = [], host.now + 0.1
    while host.now < seconds:
        while time < host.now + 0.1:
            asked.append(
                (host.ticks(time), mask := 0x010101 << rng.randrange(8) if len(asked) % 2 == 0 else 0)
            )
            host.send(host.edge(time, mask))
            time += rng.choice([1e-4, 0.002, 0.01]) * rng.uniform(1, 2)
        _load(host, rng, 0.02)
        host.wait(0.02)
    host.wait(0.2, pings=True)
    assert host.state == (True, 0, 0)
    assert asked[0][0] > asked[-1][0], "the clock did not wrap"
    made = np.array(host.board.pins).reshape(len(asked), 3, 2)
    assert made[:, 2, 1].tolist() == [mask for _, mask in asked]
    reports = np.array([frame[1:] for frame in host.heard if frame[0] == "E"])
    assert reports[:, 1].tolist() == [mask for _, mask in asked]
    due, told = ((ticks - asked[0][0] + 100) % 2**32 * 8 for ticks in (np.array(asked)[:, 0], reports[:, 0]))
    cycles = made[:, 0, 0]
    return (cycles - due) / HERTZ, (cycles - told) / HERTZ, (made[:, 2, 0] - cycles) / HERTZ


def stop_delays(seed, tries=200, build=bare_build):
    """From the loop's opening to the last line's fall, mostly just around an edge."""
    rng, host, delays = random.Random(seed), Host(Firmware(1.0, build)), []
    for _ in range(tries):
        host.board.failures.clear()
        host.wait(0.002)
        assert host.arm(lines=[1, 9, 17, 18])[0]
        host.queue((5, 0x010101), (10, 0x020101), (10.02, 0x010101), (20, 0))
        _load(host, rng, 0.012)
        host.wait(0.01 + rng.choice([rng.uniform(-60e-6, 60e-6), rng.uniform(-0.004, 0.002)]))
        host.board.fail("stop-loop")
        opened = host.now
        host.wait(0.03)
        assert host.state == (False, STOP_LOOP, 0)
        cycle, mask = host.board.pins[-1]
        assert mask == 0
        delays.append(host.board.time_of(cycle) - opened)
    return np.array(delays)


def heartbeat_delays(seed, tries=10):
    """By how much the lines outlast the heartbeat, from the moment at which the last ping was written."""
    rng, host, delays = random.Random(seed), Host(Firmware(1.0)), []
    for _ in range(tries):
        host.arm(lines=[9])
        host.queue((5, 0x100))
        host.wait(rng.uniform(0.01, 0.02), pings=True)
        last = host.now
        for _ in range(600):
            host.board.contact(rng.randint(1, 8), last + rng.uniform(0, 0.35), rng.random() < 0.5)
        host.wait(0.35)
        assert host.state == (False, HEARTBEAT, 0)
        delays.append(host.falls()[-1] - last - 0.3)
    return np.array(delays)


class Usb(EmulatedPort):
    """Holds each write back for up to a millisecond, as a full-speed bus does."""

    def __init__(self, emulator, clock, rng):
        super().__init__(emulator, clock)
        self._rng, self._on_its_way = rng, []

    def write(self, data):
        now = self._clock.now()
        if data:
            after = self._on_its_way[-1][0] if self._on_its_way else now
            self._on_its_way.append((max(now + self._rng.uniform(1e-4, 1.1e-3), after), data))
        while self._on_its_way and self._on_its_way[0][0] <= now:
            time, held = self._on_its_way.pop(0)
            self._unread += self._emulator.receive(held, time)
        self._unread += self._emulator.receive(b"", now)


def interval_errors(board, seed, seconds):
    """Of a run through the executor, whose host stalls for up to 270 ms about every two seconds."""
    rng = random.Random(seed)
    bench = Bench(RIG, emulators={"box": board}, cable=lambda emulator, clock: Usb(emulator, clock, rng))
    intervals = (rng.choice([0.3, 1.03, rng.uniform(0.2, 3)]) for _ in itertools.count())
    onsets = list(itertools.takewhile(lambda time: time < seconds, itertools.accumulate(intervals)))
    bench.executor.obey(Run(tuple((onset, TOUCH) for onset in onsets)))
    while bench.executor.live:
        stall = rng.uniform(0, 0.27) if rng.random() < 0.0025 else 0.0
        bench.clock.sleep(bench.executor.patience() + stall)
        bench.executor.step()
    assert [entry.status for entry in bench.delivered()] == ["delivered"] * len(onsets)
    codes = np.array([change.time for change in board.changes if change.line == 1 and change.level])
    told = np.array([entry.sent for entry in bench.delivered()])
    return np.diff(codes) - np.diff(onsets), codes - told
