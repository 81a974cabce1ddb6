"""A real lab on the virtual clock. Its devices outlive every session, and anything in it can break or die."""

import gc
import heapq
import io
import itertools
import math
import shutil
import sys
from collections import defaultdict
from typing import NamedTuple

from rigctl.acquisition.live.recorder import Health
from rigctl.protocol.rig import Drive
from rigctl.session.control.lab import Lab
from rigctl.sim.virtual_clock import VirtualStimulation
from rigctl.stimulation.messages import WATCHDOG, Ended
from rigctl.stimulation.outputs import rescue
from rigctl_drivers import DeviceError, EmulatedPort, VirtualClock

_DAC_NOISE = 0.01
_PHASE_GAP = 100e-6


class Killed(BaseException):
    """Nothing that runs while it unwinds has any effect."""


class StimulationKilled(BaseException):
    pass


class Felt(NamedTuple):
    """A pulse that an emulator put out, on true time."""

    time: float
    site: str
    level: float  # amperes or percent; 0 for a touch


class Clock(VirtualClock):
    """The computer's, which stands still while it sleeps. It fires what was planned on the way."""

    def __init__(self):
        super().__init__(1000.0)
        self.slept = 0.0
        self._events, self._numbers = [], itertools.count()

    def true_time(self):
        return self.now() + self.slept

    def after(self, delay, event):
        heapq.heappush(self._events, (self.now() + delay, next(self._numbers), event))

    def forget(self):
        self._events.clear()

    def wait_until(self, deadline):
        while self._events and self._events[0][0] <= deadline:
            time, _, event = heapq.heappop(self._events)
            super().wait_until(time)
            event()
        return super().wait_until(deadline)


class _TrueClock:
    def __init__(self, clock):
        self.now = clock.true_time


class _Cable(EmulatedPort):
    def __init__(self, bench, name):
        super().__init__(bench.emulators[name], _TrueClock(bench.clock))
        self._bench, self._name = bench, name

    def write(self, data):
        bench = self._bench
        if bench.is_dead:
            raise DeviceError("the computer is dead")
        if data:
            bench.writing_to = self._name
            bench.at_write()
            bench.writing_to = None
        super().write(data)
        bench.collect()
        if data:
            bench.at_write()


class _Recorder:
    def __init__(self, clock):
        self._clock, self.origin = clock, 0.0

    def start(self, path):
        self.origin = self._clock.now()

    def mark(self, text, time):
        pass

    def health(self):
        return Health()

    def close(self):
        pass


class _Stimulation(VirtualStimulation):
    def __init__(self, bench, account, given, on_orphaned):
        self._bench, self._last_words = bench, on_orphaned
        super().__init__(bench.rig, bench.clock, bench.ports, account, given, uptime=bench.clock.true_time)

    def send(self, command):
        if not self._bench.is_dead:
            self._unless_killed(super().send, command)

    def receive(self, timeout):
        bench = self._bench
        if bench.is_dead:
            self._account.close()
            return [Ended("the computer is dead", {})]
        bench.meanwhile()
        (absence, dies), bench.absence = bench.absence, (0.0, False)
        reports = self._unless_killed(super().receive, timeout + absence)
        if dies:
            if not self._over:
                self._end(DeviceError("the session process died"))
            ended = next(report for report in (*reports, *self._reports) if isinstance(report, Ended))
            bench.alarm |= bool(ended.unreached)
            self._last_words(ended)
            bench.die()
        return reports

    def _unless_killed(self, action, argument):
        bench = self._bench
        try:
            bench.is_in_stimulation = not self._over
            return action(argument)
        except StimulationKilled:
            bench.is_in_stimulation, self._over = False, True
            self._account.close()
            self._reports.append(Ended("it died", rescue(bench.rig, bench.clock, bench.ports)))
            return []
        finally:
            bench.is_in_stimulation = False


class Bench(Lab):
    """`root` holds the session's folder and the memory in which its account lies."""

    is_virtual = True
    tick = 0.05

    def __init__(self, rig, root, emulators=()):
        super().__init__(rig)
        self.clock, self.root = Clock(), root
        self.emulators = {name: device.build().emulator() for name, device in rig.devices.items()}
        self.emulators.update(emulators)
        self.dials = {}  # by stimulator: the site that its leads are at, and its setting
        self.felt = []
        self.meanwhile = lambda: None  # at each turn of the session
        self.releases = defaultdict(list)  # by device: when it stalled, and when it went on
        self._second_phase = {}
        self.restart()

    def restart(self):
        """The operator puts right what was wrong."""
        self.clock.forget()
        self.is_dead = self.is_in_stimulation = self.is_connected = self.alarm = False
        self.absence, self.survivors, self._at_write = (0.0, False), None, None
        self.writing_to = None
        for emulator in self.emulators.values():
            emulator.failures.clear()
        self.ports = {name: _Cable(self, name) for name in self.emulators}

    def let_pass(self, seconds):
        self.clock.forget()
        self.clock.sleep(seconds)
        for emulator in self.emulators.values():
            emulator.receive(b"", self.clock.true_time())
        self.collect()

    # What a session asks of its lab

    def epoch(self):
        return self.clock.slept

    def find_streams(self, **_):
        return []

    def recorder(self, markers):
        return _Recorder(self.clock)

    def stimulation(self, account, given, on_orphaned):
        stimulation = _Stimulation(self, account, given, on_orphaned)
        self.is_connected = True
        return stimulation

    # What can go wrong

    def stall(self, name, seconds):
        now = self.clock.true_time()
        if all(end < now for _, end in self.releases[name]):
            self.emulators[name].stall(now + seconds)
            self.releases[name].append((now, now + seconds))

    def around_write(self, count, event):
        """Just before or just after one of the next writes, where a crash is hardest to account for."""
        self._at_write = [count, event]

    def at_write(self):
        if self._at_write:
            self._at_write[0] -= 1
            if self._at_write[0] < 0:
                event, self._at_write = self._at_write[1], None
                event()

    def kill_stimulation(self):
        if self.is_in_stimulation:
            raise StimulationKilled

    def kill_session(self, *, hangs_first):
        self.absence = (WATCHDOG if hangs_first else 0.0, True)

    def die(self):
        # Windows' lock file cannot be read, and goes with its process.
        files = (path for path in self.root.rglob("*") if path.is_file() and path.name != ".lock")
        self.survivors = {path: path.read_bytes() for path in files}
        self.is_dead = True
        self.clock.forget()
        raise Killed

    def restore(self):
        """The files as they were at the moment of death."""
        if sys.platform == "win32":  # which removes no open file, and a real death would have closed them
            for file in gc.get_objects():
                if type(file) is io.FileIO and str(file.name).startswith(str(self.root)):
                    file.close()
        for folder in filter(lambda path: path.is_dir(), list(self.root.iterdir())):
            shutil.rmtree(folder)
        (self.root / "memory").mkdir()
        for path, content in self.survivors.items():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)

    # What reaches the participant

    def collect(self):
        for device, emulator in self.emulators.items():
            changes, emulator.changes = emulator.changes, []
            for change in changes:
                for name, site in self.rig.sites.items():
                    if site.device == device and change.line in site.lines:
                        self._feel(name, site, change)

    def _feel(self, name, site, change):
        drive, time = self.rig.drive(name), change.time
        if abs(change.level) < (_DAC_NOISE if site.ds5 else 1e-9):
            self._second_phase[name] = time + _PHASE_GAP
        elif drive is Drive.VALVES:
            self.felt.append(Felt(time, name, 0.0))
        elif drive is Drive.DS5:
            self.felt.append(Felt(time, name, abs(site.ds5.build().current(change.level))))
        elif drive is Drive.CURRENT_SOURCE:
            if abs(time - self._second_phase.get(name, 0.0)) > 1e-6:
                self.felt.append(Felt(time, name, abs(change.level)))
        else:
            leads, level = self.dials.get(site.stimulator, (name, math.inf))
            if leads == name and (
                level := self.emulators[site.control].trigger(time) if site.control else level
            ):
                self.felt.append(Felt(time, name, level))
