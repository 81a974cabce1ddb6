"""`si-sii` on simulated attend blocks, and how often a confidence ellipsoid holds the truth."""

import mne
import numpy as np

from rigctl.sim.participant import load_sensors
from rigctl_analysis.inverse.sequence import fit_steps
from rigctl_analysis.inverse.uncertainty import cloud_of
from rigctl_analysis.inverse.whitened_forward import Average, space_of
from tests.analysis.simulated import LIMITS, attend_block, ellipsoid_hits, errors, holds, shipped
from tests.conftest import RECORDINGS

from ..pool import in_parallel
from ..tables import print_table

LEAST_CORRELATION = 0.95
REFITS = 500


def three_sources(block):
    space = space_of(block.evoked.info, block.noise)
    return space, fit_steps(space, Average.of(block.evoked), shipped("si-sii"), "left")


def _measured(sensors, seed, trials):
    """For each source: its error, its waveform's correlation, and whether its ellipsoid holds the truth.

    A source whose name is withheld has NaN.
    """
    block = attend_block(load_sensors(sensors), seed, trials)
    space, fit = three_sources(block)
    named = {name: position for name, position in block.positions.items() if name in fit.sources}
    measured = {
        name: (*values, holds(cloud_of(space, fit.sources[name], REFITS), named[name]))
        for name, values in errors(fit, block._replace(positions=named)).items()
    }
    return [measured.get(name, (np.nan,) * 3) for name in LIMITS]


def _rows(title, sensors, blocks, trials):
    measured = in_parallel(_measured, [(sensors, seed, trials) for seed in range(blocks)])
    for name, values in zip(LIMITS, np.transpose(measured, (1, 2, 0)), strict=True):
        distances, correlations, held = values[:, np.isfinite(values[0])]
        yield [
            title,
            name,
            f"{len(distances)} of {blocks}",
            f"{np.median(distances) * 1e3:.1f} mm",
            f"{distances.max() * 1e3:.1f} mm",
            f"{(correlations > LEAST_CORRELATION).sum()} of {blocks}, lowest {correlations.min():.2f}",
            f"{held.sum():.0f} of {blocks}",
        ]


def main(blocks=20, trials=699, ellipsoids=200):
    rows = list(_rows("306", "neuromag306", blocks, trials))
    if (old := RECORDINGS / "neuromag122_raw.fif").is_file():
        rows += _rows("Neuromag-122", str(old), blocks, trials)
    else:
        print(f"No rows for the Neuromag-122: {old.name} is not among the recordings.\n")
    heading = ["Sensors", "Source", "Named", "Median error", "Largest error"]
    print_table([*heading, f"Correlation above {LEAST_CORRELATION}", "Truth in the 95 % ellipsoid"], rows)
    hits = ellipsoid_hits(load_sensors("neuromag306"), ellipsoids, REFITS)
    print_table(["Averages", "Truth in the 95 % ellipsoid"], [[ellipsoids, f"{100 * hits:.1f} %"]])


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
