"""The head's path beside MNE's, and what a slip costs the dipole."""

import sys
import time
from dataclasses import replace

import mne
import numpy as np

from rigctl.pipeline.offline import analyse
from rigctl_analysis.movement import CoilFitter, CoilSignals, RigidCoils, coil_frequencies
from tests.conftest import RECORDINGS
from tests.support import head_coils as made
from tests.support.in_memory import job_of, record, sensors_of

from .pool import in_parallel
from .tables import print_table


def _our_time(raw):
    """For a position in every window, with nothing skipped: amplitudes, coils and the rigid fit."""
    picks, frequencies = mne.pick_types(raw.info, meg=True).tolist(), coil_frequencies(raw.info)
    signals, samples = CoilSignals(frequencies, 1000.0, 50.0, picks), np.ascontiguousarray(raw.get_data().T)
    fitter, rigid, times = CoilFitter(raw.info, picks, len(frequencies)), RigidCoils(raw.info), []
    for start in range(0, len(samples) - 2 * signals.hop, signals.hop):
        began = time.perf_counter()
        window = signals(samples[start : start + 2 * signals.hop], np.ones(2 * signals.hop, bool))
        assert rigid(fitter(*fitter.whitened(window.patterns, window.noise)[:2], window.is_running)[0])
        times.append(time.perf_counter() - began)
    return np.mean(times[1:])


def path():
    raw = made.with_coils(made.noise(made.helmet(RECORDINGS), 17), made.real_path(RECORDINGS))
    made.mne_path(raw.copy().crop(0, 0.5))  # which compiles
    began = time.perf_counter()
    theirs = made.mne_path(raw, t_window=0.2, t_step_min=0.1)
    their_time, our_time = (time.perf_counter() - began) / len(theirs), _our_time(raw)
    ours = made.tracked(raw)[0].path.at((theirs[:, 0] * 1000).round())
    degrees, mm = made.differences(ours, made.positions_of(theirs)).max(axis=0)
    times = [
        f"{our_time * 1e3:.1f} ms",
        f"{their_time * 1e3:.0f} ms",
        f"{their_time / our_time:.0f} times faster",
    ]
    print_table(
        ["A position", "MNE", "Ratio", "Farthest from MNE"], [[*times, f"{mm:.2f} mm, {degrees:.2f}°"]]
    )


def _slip(seed, trials):
    subject, protocol, found = f"h{seed}", made.slipping(trials), []
    info = sensors_of(subject, rate=1000)
    for options in ({"slips_at": trials // 2}, {"head_coils": False}):
        recorded = record(protocol, info, subject, seed, **options)
        recorded = replace(recorded, info=made.stale(recorded.info)) if "slips_at" in options else recorded
        found.append(analyse(job_of(protocol, recorded)))
    moved, still = (each.conditions["attend/standard"] for each in found)
    distance = np.linalg.norm(np.subtract(moved.check.dipole.position, still.check.dipole.position))
    channels = len(found[0].overview.bad_channels) - len(found[1].overview.bad_channels)
    return 1e3 * distance, still.accepted - moved.accepted, channels


def slip(people=10, trials=300):
    distances, lost, channels = np.array(
        in_parallel(_slip, [(200 + seed, trials) for seed in range(people)])
    ).T
    row = [
        people,
        f"{np.median(distances):.1f} mm, {distances.max():.1f} mm",
        f"{lost.max():.0f}",
        f"{channels.max():.0f}",
    ]
    print_table(
        ["People", "From the still head's SI: median, most", "Most trials lost", "Most channels lost"], [row]
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    for part in (path, slip):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
