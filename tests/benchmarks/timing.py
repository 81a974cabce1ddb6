"""Onset error at the write in a real session, in turns with PsychoPy and a bare real-time loop."""

import contextlib
import gc
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from rigctl import system
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.live import live_lab
from rigctl.sim.world import Scene
from tests.support.files import plan_of, touch_protocol, touch_rig
from tests.support.sessions import ScriptedOperator, link_for

from .tables import print_table

INTERVAL, ONSETS, ROUNDS = 0.08, 70, 3
_NAMES = {"ours": "rigctl", "psychopy": "PsychoPy `core.wait`", "bare": "bare SCHED_FIFO loop"}


def _peer(pipe, kind):
    """Writes a byte to a pseudo-terminal at each deadline of a stretch, as our driver does."""
    far_end, port = os.openpty()
    now = time.perf_counter
    if kind == "psychopy":
        from psychopy import core

        def wait(deadline):
            core.wait(deadline - now())
            return now()
    else:
        system.take_real_time()
        gc.disable()

        def wait(deadline):
            time.sleep(max(deadline - now() - 0.002, 0))
            while (moment := now()) < deadline:
                pass
            return moment

    pipe.send([])
    with contextlib.suppress(EOFError):
        while pipe.recv():
            errors, start = [], now() + 0.2
            for number in range(ONSETS):
                moment = wait(deadline := start + number * INTERVAL)
                os.write(port, b"\x01")
                errors.append(moment - deadline)
            os.read(far_end, 4096)
            pipe.send(errors)


class _Turns(ScriptedOperator):
    """Lets the peers have their stretch before it starts each of our blocks."""

    def __init__(self, peers):
        super().__init__(answers=lambda _: "")
        self._peers, self._waiting, self._served = peers, [], None
        self.errors = {name: [] for name in peers}

    def requests(self):
        question = self.status and self.status.question
        if question and question != self._served:
            self._served, self._waiting = question, list(self._peers)
            self._peers[self._waiting[0]].send(True)
        if self._waiting and self._peers[self._waiting[0]].poll():
            name = self._waiting.pop(0)
            self.errors[name] += self._peers[name].recv()
            if self._waiting:
                self._peers[self._waiting[0]].send(True)
        return [] if self._waiting else super().requests()


@contextlib.contextmanager
def _load(busy):
    spinners = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(busy * psutil.cpu_count())
    ]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def _measure(peers, busy, real_time):
    block = (
        f'[[blocks]]\nname = "one"\ntrials = {ONSETS}\ninterval = "{INTERVAL} s"\nmix = '
        f"{{ standard = 1.0 }}\n"
    )
    protocol = touch_protocol(ONSETS, f'"{INTERVAL} s"', more=block * (ROUNDS - 1))
    operator = _Turns(peers)
    with tempfile.TemporaryDirectory() as folder:
        order = SessionRequest(
            plan=plan_of(protocol, touch_rig(more='[streams.meg]\nname = "MEG"')),
            subject="s",
            out=Path(folder),
        )
        with live_lab(Scene.of(order, None, ()), real_time=real_time) as lab, _load(busy):
            before = psutil.cpu_times().steal
            finished = run_session(order, lab, link_for(operator))
            stolen = psutil.cpu_times().steal - before
    assert finished.ending.how == "completed", finished.ending
    assert finished.folder.manifest.real_time == real_time, "real-time priority is not allowed here"
    return {"ours": [row.sent - row.planned for row in finished.rows], **operator.errors}, stolen


def main():
    kinds = ["psychopy", "bare"] if importlib.util.find_spec("psychopy") else ["bare"]
    if "psychopy" not in kinds:
        print("PsychoPy is not installed, so its loop is left out.")
    peers = {kind: system.spawn(_peer, kind, name=kind)[1] for kind in kinds}
    for pipe in peers.values():
        pipe.recv()
    rows = []
    for busy in (False, True):
        for real_time in (True, False):
            errors, stolen = _measure(peers, busy, real_time)
            setting = (
                f"{'all cores busy' if busy else 'idle'}, {'real-time' if real_time else 'normal'} priority"
            )
            for name, values in errors.items():
                figures = (
                    f"{value:.1f}" if value < 100 else f"{value:.0f}"
                    for value in np.percentile(np.abs(values), [50, 95, 99, 100]) * 1e6
                )
                rows.append(
                    [
                        setting if name == "ours" else "",
                        _NAMES[name],
                        *figures,
                        f"{stolen:.2f} s" * (name == "ours"),
                    ]
                )
    print(
        f"Onset error at the write, in µs, over {ONSETS * ROUNDS} onsets each. "
        "The priority is that of rigctl.\n"
    )
    print_table(["Setting", "Loop", "Median", "95 %", "99 %", "Worst", "Steal time"], rows)


if __name__ == "__main__":
    main()
