"""Source analysis: `python -m tests.benchmarks.sources` for speed, with `--accuracy` for accuracy."""

import argparse

import mne
import numpy as np

from rigctl.sim.participant import load_sensors
from rigctl_analysis.sources import Average, fit_steps, space_of
from rigctl_analysis.uncertainty import cloud_of
from tests.analysis.simulated import LIMITS, attend_block, ellipsoid_hits, errors, shipped
from tests.benchmarks.dipole import timed
from tests.conftest import RECORDINGS

LEAST_CORRELATION = 0.95
REFITS = 500


def three_sources(block):
    space = space_of(block.evoked.info, block.noise)
    return space, fit_steps(space, Average.of(block.evoked), shipped("si-sii"), "left")


def report_blocks(title, blocks) -> None:
    measured, held = [], []
    for block in blocks:
        space, fit = three_sources(block)
        measured.append(list(errors(fit, block).values()))
        held.append([cloud_of(space, fit.sources[n], REFITS).holds(block.positions[n]) for n in LIMITS])
    distances, correlations = np.transpose(measured, (2, 0, 1))
    near, count = distances <= list(LIMITS.values()), len(measured)
    print(f"{title}: all three within their limits in {near.all(axis=1).sum()} of {count} (target: 18 of 20)")
    for column, (name, limit) in enumerate(LIMITS.items()):
        misses, matches = distances[:, column] * 1e3, correlations[:, column]
        print(
            f"  {name:4} within {limit * 1e3:2.0f} mm in {near[:, column].sum()}, "
            f"median {np.median(misses):.1f} mm, largest {misses.max():.1f} mm; "
            f"correlation above {LEAST_CORRELATION} in {(matches > LEAST_CORRELATION).sum()}, "
            f"lowest {matches.min():.3f}; in its ellipsoid in {np.sum(held, axis=0)[column]}"
        )


def accuracy(seeds: int = 20, ellipsoids: int = 200) -> None:
    with mne.use_log_level("error"):
        hits = ellipsoid_hits(load_sensors("neuromag306"), ellipsoids, REFITS)
        print(
            f"The 95 % ellipsoid holds the truth in {100 * hits:.1f} % of {ellipsoids} (target: 90 to 98 %)"
        )
        old = RECORDINGS / "neuromag122_raw.fif"
        for title, spec in (("306 sensors", "neuromag306"), ("Neuromag-122", str(old))):
            if spec == str(old) and not old.is_file():
                print(f"{title}: skipped, as {old.name} is not among the recordings")
                continue
            info = load_sensors(spec)
            report_blocks(title, (attend_block(info, seed) for seed in range(seeds)))


def main() -> None:
    with mne.use_log_level("error"):
        block = attend_block(load_sensors("neuromag306"), 0, trials=200)
        space, fit = three_sources(block)  # compiles, or loads the cache
        sample = block.evoked.copy().crop(0.043, 0.043)
        conductor = mne.make_sphere_model(space.sphere.origin, space.sphere.radius)
        # In turns, so that a change in the machine's load meets all three alike.
        rounds = [
            [
                timed(mne.fit_dipole, sample, block.noise, conductor)[1],
                timed(cloud_of, space, fit.sources["SI"], REFITS)[1],
                timed(three_sources, block)[1],
            ]
            for _ in range(5)
        ]
    theirs, *ours = np.median(rounds, axis=0)
    print(f"MEG, 306 channels\n  {'mne.fit_dipole, one sample with its set-up':45} {theirs * 1e3:5.0f} ms")
    for title, time in zip(
        (f"{REFITS} Monte-Carlo refits", "three sources, with their set-up"), ours, strict=True
    ):
        print(f"  {title:45} {time * 1e3:5.0f} ms, {time / theirs:.2f} of MNE's (target: under 1)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", action="store_true", help="simulate 40 blocks, which takes minutes")
    accuracy() if parser.parse_args().accuracy else main()
