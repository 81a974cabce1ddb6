"""A made-up session for the window to show: its statuses, and its growing recording."""

import contextlib
import threading
import time
from collections import Counter

import mne
import numpy as np

from rigctl.acquisition.description import describe
from rigctl.acquisition.options import ReadOptions
from rigctl.acquisition.xdf import XdfWriter
from rigctl.pipeline.results import Condition, Overview
from rigctl.session.control.messages import BlockProgress, Status
from rigctl_analysis.averaging import Filter, Settings
from rigctl_analysis.forward.sphere import Sphere
from rigctl_analysis.inverse.dipole import Dipole
from rigctl_analysis.inverse.quick import QuickFit

SFREQ = 1000.0
NOISE = {"grad": 4e-12, "mag": 2e-13, "eeg": 1e-5, "misc": 1.0, "stim": 0.0}


def with_trigger(info):
    trigger = mne.create_info(["STI101"], SFREQ, "stim")
    parts = [mne.io.RawArray(np.zeros((i["nchan"], 1)), i, verbose="error") for i in (info, trigger)]
    return parts[0].add_channels(parts[1:], force_update_info=True).info


def meg():
    return with_trigger(mne.Info({**mne.channels.read_meg_canonical_info("neuromag"), "sfreq": SFREQ}))


def eeg():
    montage = mne.channels.make_standard_montage("biosemi64")
    return with_trigger(mne.create_info(montage.ch_names, SFREQ, "eeg").set_montage(montage))


def unplaced(kind="eeg", count=8):
    return with_trigger(mne.create_info([f"E{n}" for n in range(count)], SFREQ, kind))


def noise_of(info):
    return np.array([NOISE[kind] for kind in info.get_channel_types()])


def status_after(trials, info, epoch=(-0.1, 0.25)):
    """A session of two conditions with so many trials each."""
    rng = np.random.default_rng(trials)
    times = np.arange(round(epoch[0] * SFREQ), round(epoch[1] * SFREQ) + 1) / SFREQ
    is_placed = bool(np.nan_to_num(info["chs"][0]["loc"][:3]).any())
    bump = np.exp(-(((times - 0.04) / 0.01) ** 2))
    dipole = Dipole(
        0.04, (0.04, 0.01, 0.09), (0.0, 1.0, 0.0), 2e-8, 0.9, 1e-7, 3.0, np.eye(3) * 4e-6, 0.7, 0.003
    )

    dipole = dipole if trials >= 20 else dipole.without_region()

    def condition(name):
        if not trials:
            return Condition(name=name)
        white = rng.normal(size=(info["nchan"], len(times) + 7))
        smooth = np.lib.stride_tricks.sliding_window_view(white, 8, axis=1).mean(axis=2)
        pattern = np.sin(np.arange(info["nchan"]) / 9)[:, None] ** 5
        average = noise_of(info)[:, None] * (pattern * bump + 3 * smooth / trials**0.5)
        fit = {"dipole": dipole, "strength": trials / 4, "waveform": 2e-8 * (bump + smooth[0] / 9)}
        return Condition(
            name=name,
            presented=trials + 2,
            accepted=trials,
            average=average,
            halves=average[:2],
            best_channel=info["ch_names"][0],
            check=QuickFit(snr=1 + trials**0.5 / 9, **fit if is_placed else {"no_dipole": "no positions."}),
        )

    overview = Overview(
        settings=Settings(epoch=epoch, dipole=(0.02, 0.05), highpass=Filter(3, 1), lowpass=Filter(70, 2)),
        times=times,
        bad_channels=(),
        sphere=Sphere((0.0, 0.0, 0.04), 0.09, "made up", approximate=False) if is_placed else None,
        rejections=Counter(
            {("a/standard", "amplitude", info["ch_names"][0]): 3, ("a/deviant", "gap", None): 1}
            if trials
            else {}
        ),
        alarms=(),
        notes=(),
        samples=trials * 700,
    )
    return Status(
        title="Made up",
        simulated=True,
        phase="running",
        progress=BlockProgress("a", 1, 2, 2 * trials, 400, 300.0),
        onset_errors=tuple(rng.exponential(5e-5, 2 * trials).tolist()),
        info=info,
        reading=ReadOptions(trigger_channel="STI101"),
        conditions={name: condition(name) for name in ("a/standard", "a/deviant")},
        overview=overview,
    )


class Amplifier:
    """Writes noise to an XDF file, with code 1 twice a second."""

    def __init__(self, path, info):
        self.writer, self.written = XdfWriter(path), 0
        self._stream = self.writer.open_stream(describe(info, "Made up", format="float32"))
        self._samples = np.random.default_rng(0).normal(size=(2000, info["nchan"])) * noise_of(info)
        self._samples[:, -1] = np.arange(2000) % 500 // 10 == 25

    def record(self, seconds):
        for _ in range(round(seconds * SFREQ / 10)):
            numbers = self.written + np.arange(10)
            self.writer.samples(self._stream, numbers / SFREQ, self._samples[numbers % 2000])
            self.written += 10

    @contextlib.contextmanager
    def running(self):
        def run():
            start = time.perf_counter() - self.written / SFREQ
            while not done.wait(0.01):
                self.record(time.perf_counter() - start - self.written / SFREQ)

        done = threading.Event()
        (thread := threading.Thread(target=run)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            self.writer.close()
