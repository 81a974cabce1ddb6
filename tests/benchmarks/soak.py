"""`make soak`: twenty minutes of 306 channels at 5 kHz, while thirty other sessions are killed at random.

It needs 8 GB in the temporary folder. An argument gives other minutes. `make soak` plays the stories too.
"""

import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from rigctl.acquisition.xdf import Samples, XdfReader
from tests.support.commands import RIGCTL, started, wait_for
from tests.support.files import events_of, json_of, touch_protocol, write

from .sender import COUNTER_WRAP, PROTOCOL, sending
from .tables import print_table

KILLS = 30


def record(folder, minutes):
    with sending() as name:
        options = ["--stream", name, "--out", folder / "long", "--duration", f"{minutes} min", "--no-window"]
        with started(
            "watch", write(folder, "p.toml", PROTOCOL), *options, stdout=subprocess.DEVNULL
        ) as watch:
            memory, parent = [], psutil.Process(watch.pid)
            for _ in range(int(minutes * 2)):
                time.sleep(30)
                memory.append(
                    sum(process.memory_info().rss for process in (parent, *parent.children())) / 1e6
                )
            assert watch.wait() == 0
    counts = [
        chunk.values[:, -2].copy()
        for chunk in XdfReader(folder / "long" / "recording.xdf").chunks(final=True)
        if isinstance(chunk, Samples)
    ]
    steps = np.diff(np.concatenate(counts).astype(np.int64)) % COUNTER_WRAP
    condition = json_of(folder / "long")["conditions"]["touch"]
    settled = memory[min(3, len(memory) - 1) :]
    return int((steps != 1).sum()), [
        ["Samples recorded", f"{len(steps) + 1:,}"],
        ["Breaks in the counter channel", int((steps != 1).sum())],
        ["Trials accepted", f"{condition['accepted']} of {condition['presented']}"],
        [
            "Memory at minute 2, at the end, and at most",
            f"{settled[0]:.0f}, {settled[-1]:.0f}, {max(settled):.0f} MB",
        ],
    ]


def kill_one(folder, number):
    """The seconds that were lost, or None if the folder does not open."""
    rng, out = random.Random(number), folder / f"killed-{number}"
    protocol = write(folder, "touch.toml", touch_protocol(500))
    with started(
        "run",
        protocol,
        "--sim",
        "--subject",
        "s",
        "--sensors",
        "biosemi64",
        "--out",
        out,
        "--yes",
        "--no-window",
    ) as run:
        wait_for(lambda: (out / "events.tsv").exists() and events_of(out), timeout=300, period=0.02)
        first_seen, first_sent = time.perf_counter(), float(events_of(out)[0]["sent"])
        time.sleep(rng.uniform(0, 4))
        session = psutil.Process(run.pid)
        for process in (
            [session, *session.children()] if number % 2 else [session]
        ):  # every other time, all of them
            process.kill()
        lived = first_sent + time.perf_counter() - first_seen
        run.communicate()
    if subprocess.run([*RIGCTL, "analyze", out, "--out", out / "after"], capture_output=True).returncode:
        return None
    chunks = XdfReader(out / "recording.xdf").chunks(final=True)
    return lived - sum(len(c.stamps) for c in chunks if isinstance(c, Samples) and c.stream == 1) / 1000


def main():
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        recording = pool.submit(record, Path(name), float(sys.argv[1]) if sys.argv[1:] else 20)
        losses = [kill_one(Path(name), number) for number in range(KILLS)]
        breaks, rows = recording.result()
    opened = [loss for loss in losses if loss is not None]
    rows += [
        ["Killed sessions that `analyze` opens", f"{len(opened)} of {KILLS}"],
        ["Most that one lost", f"{max(opened):.2f} s"],
    ]
    print_table(["", "Result"], rows)
    sys.exit(bool(breaks or len(opened) < KILLS or max(opened) > 1))


if __name__ == "__main__":
    main()
