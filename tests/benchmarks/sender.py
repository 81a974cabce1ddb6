"""306 channels at 5 kHz, a sample counter and a trigger each second, on loopback."""

import contextlib
import time
import uuid

import mne
import numpy as np

from rigctl import system
from rigctl.acquisition.description import describe
from rigctl.acquisition.live import lsl
from rigctl.acquisition.live.lsl import open_outlet

SFREQ, CHUNK = 5000, 100
COUNTER_WRAP = 2**24  # the whole numbers that float32 holds
PROTOCOL = """
format = 1
[stimuli.touch]
code = 1
[analysis]
epoch = ["-100 ms", "500 ms"]
baseline = ["-100 ms", "0 ms"]
reject.amplitude = { grad = "1000 fT/cm" }
"""


def make_info(sfreq=SFREQ):
    names = [f"MEG{number:03}" for number in range(306)]
    return mne.create_info([*names, "COUNTER", "STI101"], sfreq, ["grad"] * 306 + ["misc", "stim"])


def one_second(sfreq=SFREQ):
    samples = np.random.default_rng(0).normal(0, 5e-12, (sfreq, 308)).astype(np.float32)
    samples[:, -1] = np.abs(np.arange(sfreq) - sfreq // 4) < 10
    return samples


def _send(pipe, name):
    outlet, second = open_outlet(describe(make_info(), name, format="float32", source_id=name)), one_second()
    pipe.send("ready")
    now, sent = lsl.library().local_clock, 0
    start = now()
    while not pipe.poll():
        time.sleep(max(start + (sent + CHUNK) / SFREQ - now(), 0))
        chunk = second[sent % SFREQ :][:CHUNK]
        chunk[:, -2] = (sent + np.arange(CHUNK)) % COUNTER_WRAP
        sent += CHUNK
        outlet.push_chunk(chunk, start + sent / SFREQ)


@contextlib.contextmanager
def sending():
    process, pipe = system.spawn(_send, name := f"fast-{uuid.uuid4().hex[:8]}", name="sender")
    try:
        pipe.recv()
        yield name
    finally:
        process.kill()
        process.join()
