"""Recordings in which MNE's own simulation runs the head coils, and what rigctl and MNE make of them."""

import mne
import numpy as np
from mne.transforms import angle_distance_between_rigid

from rigctl_analysis.averaging import EventChunk, HeadTracker, Settings

from .in_memory import changed

FREQUENCIES = (293.0, 307.0, 314.0, 321.0)
SETTINGS = Settings(epoch=(-0.1, 0.3))


def helmet(data, sfreq=1000.0, frequencies=FREQUENCIES):
    """A real Vectorview's sensors, head position and digitised coils."""
    info = mne.io.read_info(data / "vectorview-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, meg=True, stim=False, exclude=()))
    stim = mne.create_info(["STI201"], sfreq, "stim")["chs"]
    for coil, frequency in zip(info["hpi_meas"][-1]["hpi_coils"], frequencies, strict=True):
        coil["coil_freq"] = frequency
    bits = [{"event_bits": np.array([256 << n, 0, 256 << n, 256 << n])} for n in range(4)]
    fields = {
        "chs": info["chs"] + stim,
        "ch_names": [*info["ch_names"], "STI201"],
        "nchan": info["nchan"] + 1,
        "sfreq": sfreq,
        "lowpass": 330.0,
        "line_freq": 50.0,
        "projs": [],
        "hpi_subsystem": {"ncoil": 4, "event_channel": "STI201", "hpi_coils": bits},
    }
    return mne.Info({**info, **fields})


def noise(info, seconds, seed=0):
    levels = np.array([{"grad": 5e-12, "mag": 1.5e-13}.get(kind, 0) for kind in info.get_channel_types()])
    shape = info["nchan"], round(seconds * info["sfreq"])
    return mne.io.RawArray(levels[:, None] * np.random.default_rng(seed).normal(size=shape), info)


def real_path(data):
    path = mne.chpi.read_head_pos(data / "movement" / "real-path.pos")
    path[:, 0] -= path[0, 0]
    return path


def with_coils(raw, path=None, interp="cos2"):
    return mne.simulation.add_chpi(raw.copy(), path, interp=interp)


def tracked(raw, chunk=1000, settings=SETTINGS, events=(), spans=()):
    """The tracker, and the samples that came out of it as (channel, time)."""
    tracker, samples = HeadTracker(raw.info, settings), raw.get_data().T
    parts = [tracker.feed(EventChunk(samples[:0], events, spans))]
    parts += [tracker.feed(EventChunk(samples[at : at + chunk])) for at in range(0, len(samples), chunk)]
    return tracker, np.concatenate([part.samples for part in (*parts, tracker.finish())]).T


def mne_path(raw, **options):
    amplitudes = mne.chpi.compute_chpi_amplitudes(raw, **options)
    return mne.chpi.compute_head_pos(
        raw.info, mne.chpi.compute_chpi_locs(raw.info, amplitudes), verbose="error"
    )


def positions_of(table):
    shifts, turns, _ = mne.chpi.head_pos_to_trans_rot_t(table)
    positions = np.tile(np.eye(4), (len(table), 1, 1))
    positions[:, :3, :3], positions[:, :3, 3] = turns, shifts
    return positions


def differences(ours, theirs):
    """In degrees and mm, as (position, 2)."""
    pairs = zip(ours, theirs, strict=True)
    return np.array(
        [angle_distance_between_rigid(a, b, angle_units="deg", distance_units="mm") for a, b in pairs]
    )


def stale(info):
    """With the head position of an earlier run."""
    position = info["dev_head_t"]["trans"].copy()
    position[:3, 3] += (0.01, -0.008, 0.011)
    return mne.Info({**info, "dev_head_t": mne.Transform("meg", "head", position)})


def slipping(trials):
    """One quick block of the spatial oddball's standards."""

    def change(tables):
        block = {"name": "attend", "trials": trials, "interval": "350 ms", "mix": {"standard": 1.0}}
        tables |= {"blocks": [block], "block_order": [["attend"]]}
        tables["analysis"]["epoch"] = ["-100 ms", "200 ms"]

    return changed("oddball-spatial", change)
