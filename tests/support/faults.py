"""A real session on pseudo-terminals, with a valve open and a stimulator armed, and ways to break it."""

import contextlib
import os
import pty
import signal
import subprocess
import threading
import time

import psutil

from rigctl_drivers.registry import find_driver
from rigctl_drivers.server import EmulatorServer

from .commands import RIGCTL, wait_for
from .files import electric_rig, write

# The valve stays open long enough that only the fault's handling can have closed it early.
OPEN = 1.0
PROTOCOL = """
format = 1
[stimuli.puff]
code = 1
kind = "touch"
sites = ["left-index-1"]
duration = "1 s"
[stimuli.shock]
code = 2
kind = "electric"
sites = ["left-wrist"]
width = "0.2 ms"
current = "5 mA"
[[blocks]]
name = "one"
trials = 50
interval = "2 s"
mix = { puff = 0.999, shock = 0.001 }
"""
_VALVES = """
[devices.valves]
driver = "triggerbox"
port = "{valves}"
[sites.left-index-1]
kind = "touch"
device = "valves"
lines = [1]
delay = "0 ms"
"""
_DRIVERS = {"valves": "triggerbox", "box": "biosemi", "stimulator": "rehamove3"}


class Terminal:
    """rigctl on a terminal of its own, as an operator starts it."""

    def __init__(self, *arguments, command=RIGCTL, cwd=None, env=None):
        self._end, theirs = pty.openpty()
        # setsid -c makes it the controlling terminal, so that Ctrl-C and a hang-up are the real ones.
        self.process = subprocess.Popen(
            ["setsid", "-c", *command, *map(str, arguments)],
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            cwd=cwd,
            env={**os.environ, "TERM": "dumb", **(env or {})},
        )
        os.close(theirs)
        os.set_blocking(self._end, False)
        self.text = ""
        self._open = True
        self._lock = threading.Lock()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        while self._open:
            with self._lock, contextlib.suppress(OSError):
                self.text += os.read(self._end, 65536).decode(errors="replace") if self._open else ""
            time.sleep(0.01)

    def expect(self, text, count=1):
        wait_for(lambda: self.text.count(text) >= count or self.process.poll() is not None)
        wait_for(lambda: self.text.count(text) >= count, timeout=1)

    def type(self, keys):
        os.write(self._end, keys if isinstance(keys, bytes) else keys.encode())

    def answer(self, question, text, count=1):
        self.expect(question, count)
        time.sleep(0.05)
        self.type(text + "\n")

    def close(self):
        with self._lock:
            if self._open:
                self._open = False
                os.close(self._end)


class Rehearsal:
    def __init__(self, folder, server, protocol):
        self.server, self.out = server, folder / "session"
        ports = server.ports
        wiring = electric_rig("rehamove3", ports["stimulator"], ports["box"], more=_VALVES.format(**ports))
        rig, protocol = write(folder, "rig.toml", wiring), write(folder, "p.toml", protocol)
        self.terminal = Terminal(
            "run", protocol, "--rig", rig, "--subject", "s", "--out", self.out, "--yes", "--no-window"
        )
        self.session = psutil.Process(self.terminal.process.pid)
        self.stimulation = None

    def reach_mid_pulse(self):
        self.terminal.answer("Type off", "off")
        self.terminal.answer("Type arm", "arm")
        (self.stimulation,) = (
            child for child in self.session.children() if "spawn_main" in " ".join(child.cmdline())
        )
        wait_for(lambda: self.look(lambda emulators: emulators["valves"].levels[1]))
        assert self.look(lambda emulators: emulators["stimulator"].armed)

    def look(self, read):
        with self.server.locked() as emulators:
            return read(emulators)

    def rises(self):
        return self.look(lambda emulators: sum(c.level != 0 for e in emulators.values() for c in e.changes))

    def valve_closed_at(self):
        return self.look(lambda emulators: emulators["valves"].changes[-1].time)

    def wait_until_safe(self, *devices):
        wait_for(
            lambda: self.look(lambda emulators: all(emulators[name].at_rest for name in devices or _DRIVERS)),
            20,
        )
        return time.perf_counter()


@contextlib.contextmanager
def rehearsal(folder, protocol=PROTOCOL):
    with EmulatorServer(
        {name: find_driver(driver)("unused").emulator() for name, driver in _DRIVERS.items()}
    ) as server:
        running = Rehearsal(folder, server, protocol)
        try:
            yield running
        finally:
            for process in filter(None, (running.session, running.stimulation)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            running.terminal.process.wait()
            running.terminal.close()


FAULTS = {
    "Ctrl-C": lambda run: run.terminal.type("\x03"),
    "abort key": lambda run: run.terminal.type("q"),
    "SIGTERM to the session": lambda run: run.session.terminate(),
    "SIGTERM to stimulation": lambda run: run.stimulation.terminate(),
    "closed terminal": lambda run: run.terminal.close(),
    "SIGKILL to the session": lambda run: run.session.kill(),
    "SIGKILL to stimulation": lambda run: run.stimulation.kill(),
    "SIGSTOP to the session": lambda run: run.session.send_signal(signal.SIGSTOP),
    "SIGSTOP to stimulation": lambda run: run.stimulation.send_signal(signal.SIGSTOP),
    "unplugged trigger box": lambda run: run.server.unplug("box"),
}
