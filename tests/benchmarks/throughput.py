"""CPU beside MNE-LSL while recording, and time and memory beside MNE afterwards."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
import psutil

from tests.support.commands import started
from tests.support.files import json_of, write

from .sender import PROTOCOL, make_info, one_second, sending
from .tables import print_table

_SETTLE, _MEASURE = 12, 20
_MNE_LSL = """
import sys, time
from mne_lsl.stream import EpochsStream, StreamLSL
stream = StreamLSL(2, name=sys.argv[1]).connect(timeout=30)
epochs = EpochsStream(stream, 20, 1, "STI101", tmin=-0.1, tmax=0.5, baseline=(-0.1, 0), picks="grad",
                      reject={"grad": 1e-10}).connect()
time.sleep(600)
"""
_BARE = """
import sys, time, numpy, pylsl
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", sys.argv[1], timeout=30)[0])
buffer = numpy.empty((5000, 308), "float32")
while True:
    time.sleep(0.01)
    inlet.pull_chunk(0.0, 5000, buffer, as_numpy=True)
"""
# Each is timed on its second run, so that imports and caches count for neither.
_OFFLINE = """
import json, resource, sys, time
from pathlib import Path
import mne
from tests.benchmarks.sender import PROTOCOL

def ours():
    from tests.support.xdf import analysed
    return analysed(Path(sys.argv[2]), PROTOCOL).evokeds()[0]

def theirs():
    raw = mne.io.read_raw(sys.argv[2], verbose="error")
    events = mne.find_events(raw, verbose="error")
    return mne.Epochs(raw, events, 1, -0.1, 0.5, (-0.1, 0), reject={"grad": 1e-10}, verbose="error").average()

for _ in range(2):
    start = time.perf_counter()
    evoked = globals()[sys.argv[1]]()
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([time.perf_counter() - start, int(peak.split()[1]) / 1024, int(evoked.nave)]))
"""


def _cores_used(pid):
    def seconds():
        family = [process := psutil.Process(pid), *process.children(recursive=True)]
        return sum(sum(member.cpu_times()[:2]) for member in family)

    time.sleep(_SETTLE)
    before = seconds()
    time.sleep(_MEASURE)
    return (seconds() - before) / _MEASURE


def _peer(script, name):
    with subprocess.Popen([sys.executable, "-c", script, name], stdout=subprocess.DEVNULL) as process:
        try:
            return _cores_used(process.pid)
        finally:
            process.kill()


def live(folder):
    with sending() as name:
        with started(
            "watch", write(folder, "p.toml", PROTOCOL), "--stream", name, "--out", folder / "s", "--no-window"
        ) as watch:
            ours = _cores_used(watch.pid)
            watch.terminate()
            watch.communicate()
        assert json_of(folder / "s")["conditions"]["touch"]["accepted"] >= _MEASURE
        theirs, bare = _peer(_MNE_LSL, name), _peer(_BARE, name)
    print("306 channels at 5 kHz, an epoch a second.\n")
    rows = [
        ("`rigctl watch`: records, averages and shows", ours),
        ("MNE-LSL `StreamLSL` and `EpochsStream`", theirs),
        ("a bare pull", bare),
    ]
    print_table(
        ["", "Cores", "Against MNE-LSL"],
        [[label, f"{cores:.3f}", f"{cores / theirs:.2f}"] for label, cores in rows],
    )


def offline(folder):
    rows = []
    for seconds in (60, 600):
        path = folder / f"{seconds}_raw.fif"
        mne.io.RawArray(np.tile(one_second(1000).T, seconds), make_info(1000), verbose="error").save(
            path, verbose="error"
        )
        (ours, memory, count), (theirs, their_memory, their_count) = (
            json.loads(subprocess.check_output([sys.executable, "-c", _OFFLINE, who, path]))
            for who in ("ours", "theirs")
        )
        assert count == their_count
        rows.append(
            [
                f"{seconds} s",
                f"{ours:.2f} s",
                f"{theirs:.2f} s",
                f"{ours / theirs:.2f}",
                f"{memory:.0f} MB",
                f"{their_memory:.0f} MB",
            ]
        )
    print(
        "A FIF of 306 channels at 1 kHz. Ours also makes the noise covariance and looks for bad channels.\n"
    )
    print_table(["Recording", "rigctl", "MNE `Epochs.average`", "Ratio", "Our peak memory", "MNE's"], rows)


def main():
    with tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[1:] or ("live", "offline"):
            {"live": live, "offline": offline}[part](Path(folder))


if __name__ == "__main__":
    main()
