"""The same stories on a rigbox, alone or beside a trigger box, with a host that stalls and a stop loop.

`python -m tests.safety.rigbox_stories FIRST LAST` plays a range of seeds on the emulator.
"""

import re
import sys

from rigctl_drivers import VirtualClock
from tests.rigbox.simavr import Firmware
from tests.safety import paradigm_stories, stories
from tests.safety.stories import GRACE

HEARTBEAT = 0.305
ON_THE_WIRE = 0.006  # a disarm waits behind the edges that were written before it


def on_a_rigbox(draw_files):
    """Draws until the stimulator is one that a line fires, and moves it and the valve to the board."""

    def draw(rng):
        protocol, rig, interval = draw_files(rng)
        while not re.search(r'port = "stim"\ndriver = "triggerbox"', rig):
            protocol, rig, interval = draw_files(rng)
        rig = rig.replace('port = "stim"\ndriver = "triggerbox"', 'port = "stim"\ndriver = "rigbox"')
        rig = re.sub(r"\[devices.valves]\n.*\n.*\n", "", rig)
        rig = rig.replace('device = "valves"\nlines = [1]', 'device = "stim"\nlines = [9]')
        if rng.random() < 0.7:
            rig = re.sub(r"\[devices.box]\n.*\n.*\n(lines.*\n)?", "", rig)
            rig = rig.replace('device = "box"', 'device = "stim"\nlines = [17, 18, 19]')
        return protocol, rig, interval

    return draw


class _OnARigbox:
    grace = {kind: time + ON_THE_WIRE for kind, time in GRACE.items()} | {"sleep": HEARTBEAT}
    pauses, sleeps = (1, 1, 3), (0.5, 6)
    in_simavr = False

    def __init__(self, seed, root):
        super().__init__(seed, root)
        self._deaf = []  # from when to when the board could not be told to stop

    def _own_emulators(self):
        return {"stim": Firmware(self.rng.choice([0.998, 1.002]))} if self.in_simavr else {}

    def _mishaps(self):
        more = {"emergency stop": self._open_the_loop, "host stalls": self._stall_the_host}
        return super()._mishaps() | more | {"unplugged": self._unplug}

    def _unplug(self):
        self.bench.ports[name := self.rng.choice(list(self.bench.ports))].unplug()
        if name == "stim":
            self._deaf.append((now := self.bench.clock.true_time(), now + HEARTBEAT))

    def _open_the_loop(self):
        bench = self.bench
        bench.emulators["stim"].advance(now := bench.clock.true_time())
        bench.emulators["stim"].fail("stop-loop")
        if bench.is_connected:
            self.person.stops.append((now - ON_THE_WIRE + 20e-6, "abort"))

    def _stall_the_host(self):
        clock = self.bench.clock
        start = clock.true_time()
        VirtualClock.wait_until(clock, clock.now() + self.rng.choice([0.02, 0.1, 0.25, 0.5]))
        self._deaf.append((start, clock.true_time()))

    def _break_a_device(self):
        if "unit" not in self.bench.emulators or self.rng.random() < 0.5:
            board, now = self.bench.emulators["stim"], self.bench.clock.true_time()
            board.advance(now)
            board.fail(fault := self.rng.choice(["silent", "hang", "restart"]))
            self._deaf.append((now, now + HEARTBEAT * (fault != "restart")))
        else:
            super()._break_a_device()

    def _kill_both(self):
        self._deaf.append((now := self.bench.clock.true_time(), now + HEARTBEAT))
        super()._kill_both()

    def _asked_at(self, pulse):
        """Until its heartbeat is missed, a board that hears nothing gives what it had been asked for."""
        spans = [*self._deaf, *self.bench.releases["stim"]]
        starts = [start for start, end in spans if start <= pulse.time <= min(end + 0.012, start + HEARTBEAT)]
        return min(starts, default=pulse.time) - 1e-6


class Story(_OnARigbox, stories.Story):
    draw_files = staticmethod(on_a_rigbox(stories.draw_files))


class ParadigmStory(_OnARigbox, paradigm_stories.Story):
    draw_files = staticmethod(on_a_rigbox(paradigm_stories.draw_files))


class FirmwareStory(Story):
    in_simavr = True


class FirmwareParadigmStory(ParadigmStory):
    in_simavr = True


if __name__ == "__main__":
    for kind in (Story, ParadigmStory):
        met, violations = stories.play_all(range(*map(int, sys.argv[1:])), kind)
        print(dict(sorted(met.items())), *violations, sep="\n")
