"""A moving dipole in a BEM, ours beside `mne.fit_dipole`."""

import tempfile
from pathlib import Path

import mne
import numpy as np

from rigctl_analysis.anatomy.person import Anatomy
from rigctl_analysis.forward import BemHead
from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.inverse.fitters import GeneralFitter
from rigctl_analysis.inverse.whitened_forward import WhitenedForward
from tests.analysis import known_heads as known

from ..dipole import timed
from ..tables import print_table

CASES = (("neuromag306", 1, 4), ("biosemi64", 3, 3))  # sensors, layers and the level of their meshes


def _row(folder, sensors, count, level, samples, shared):
    """MNE fits the first `shared` samples."""
    info = known.sensors(sensors)
    bem, trans = known.bem_files(info, folder, count, level)
    evoked, noise = known.wandering(info, bem, trans, samples)
    layers, solution = Anatomy(info, bem, trans).layers, mne.read_bem_solution(bem)

    def ours(length):
        fitter = GeneralFitter(WhitenedForward([BemHead(SphereForward(evoked.info), layers)], noise))
        dipoles = fitter.fit(evoked.data[:, :length], evoked.times[:length], evoked.nave)
        return np.array([dipole.position for dipole in dipoles])

    def theirs(length):
        return mne.fit_dipole(evoked.copy().crop(0, evoked.times[length - 1]), noise, solution, trans)[0].pos

    def measure(fit, length):
        """Each call sets up anew. The time of one sample alone takes that out of the time of the others."""
        fit(1)  # compiles, or loads the cache
        first = np.median([timed(fit, 1)[1] for _ in range(3)])
        positions, whole = timed(fit, length)
        return positions, first, (whole - first) / (length - 1)

    our_positions, our_first, our_each = measure(ours, samples)
    their_positions, their_first, their_each = measure(theirs, shared)
    return [
        f"{sensors}, {count} × {len(layers.inner_skull.vertices)} vertices",
        f"{our_first:.2f} s, MNE {their_first:.2f} s",
        f"{our_each * 1e3:.1f} ms, MNE {their_each * 1e3:.0f} ms",
        f"{their_each / our_each:.0f} ×",
        f"{np.linalg.norm(their_positions - our_positions[:shared], axis=1).max() * 1e3:.2f} mm",
    ]


def main(cases=CASES, samples=1000, shared=30):
    with tempfile.TemporaryDirectory() as folder:
        rows = [_row(Path(folder), *case, samples, shared) for case in cases]
    print_table(["BEM", "Set-up and one sample", "Each further sample", "Faster", "Farthest from MNE"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
