"""A source model and a Monte-Carlo cloud, beside one sample of `mne.fit_dipole`."""

import mne
import numpy as np

from rigctl.sim.participant import load_sensors
from rigctl_analysis.inverse import Average, fit_steps
from rigctl_analysis.inverse.uncertainty import cloud_of
from rigctl_analysis.inverse.whitened_forward import space_of
from tests.analysis.simulated import attend_block, shipped

from ..dipole import timed
from ..tables import print_table

REFITS = 500


def three_sources(block):
    space = space_of(block.evoked.info, block.noise)
    return space, fit_steps(space, Average.of(block.evoked), shipped("si-sii"), "left")


def main(trials=200, rounds=5):
    block = attend_block(load_sensors("neuromag306"), 0, trials)
    space, fit = three_sources(block)  # compiles, or loads the cache
    sample = block.evoked.copy().crop(0.043, 0.043)
    conductor = mne.make_sphere_model(space.sphere.origin, space.sphere.radius)
    jobs = {
        "`mne.fit_dipole`, one sample": (mne.fit_dipole, sample, block.noise, conductor),
        f"{REFITS} Monte-Carlo refits": (cloud_of, space, fit.sources["SI"], REFITS),
        "`si-sii`, in a sphere": (three_sources, block),
    }
    mne.fit_dipole(sample, block.noise, conductor)  # MNE compiles too
    # In turns, so that a change in the machine's load meets all three alike.
    times = np.median([[timed(*job)[1] for job in jobs.values()] for _ in range(rounds)], axis=0)
    print_table(
        ["306 channels", "Time", "Against MNE"],
        [[name, f"{t * 1e3:.0f} ms", f"{t / times[0]:.2f}"] for name, t in zip(jobs, times, strict=True)],
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
