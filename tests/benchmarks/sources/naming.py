"""`si-sii` on a real head's fields, fitted in a sphere, with a source that it lacks."""

import mne
import numpy as np
from scipy.signal import butter, sosfilt

from rigctl.sim.participant.cortex import DIRECTIONS, POSITIONS, TOUCH
from rigctl_analysis.arrays import unit
from rigctl_analysis.inverse import Average, fit_steps, is_named
from rigctl_analysis.inverse.whitened_forward import space_of
from tests.analysis.known_heads import bem_gain
from tests.analysis.simulated import bump, shipped, tangential
from tests.benchmarks.tables import print_table
from tests.conftest import RECORDINGS

LIMITS = {"SI": 0.005, "SIIc": 0.008, "SIIi": 0.012}
FAR = 0.02
PARIETAL = (0.3, -0.4, 0.58)  # in the unit sphere
SCATTER = 0.05  # of each source about its usual place: 4.5 mm each way
ATTENDED = 1.5  # SII's gain
TIMES = np.arange(-50, 126) / 500


def people(info, seeds):
    """For each, the positions of SI, SIIc, SIIi and a posterior parietal source, and their fields."""
    sphere = space_of(info, None).sphere
    usual = np.array(
        [POSITIONS["SI", "right"], POSITIONS["SII", "right"], POSITIONS["SII", "left"], PARIETAL]
    )
    ways = np.array(
        [DIRECTIONS["SI"], DIRECTIONS["SII"], np.multiply(DIRECTIONS["SII"], (-1, 1, 1)), (0, 0, 0)]
    )
    draws = np.array([np.random.default_rng(seed).standard_normal((2, 4, 3)) for seed in seeds])
    # As in the simulator, people differ along the skull and not in depth.
    radii = sphere.radius * np.linalg.norm(usual, axis=1, keepdims=True)
    positions = sphere.origin + radii * unit(usual + SCATTER * draws[:, 0])
    inner_skull = mne.read_bem_surfaces(RECORDINGS / "head/sample-bem.fif", s_id=1)
    bem, trans = mne.make_bem_solution([inner_skull]), RECORDINGS / "head/sample-trans.fif"
    gains = bem_gain(info, positions.reshape(-1, 3), bem, trans).reshape(len(seeds), 4, -1, 3)
    for places, turns, gain in zip(positions, ways + 0.2 * draws[:, 1], gains, strict=True):
        axes = [tangential(info, place, turn) for place, turn in zip(places, turns, strict=True)]
        yield places, np.einsum("scx,sx->cs", gain, axes)


def noise_of(colouring, seed):
    """One trial's, with the real covariance. Half of its power is slow, so a baseline does not remove it."""
    white = np.random.default_rng([seed, 1]).standard_normal((2, len(colouring), 3 * len(TIMES)))
    bands = [
        sosfilt(butter(2, hz, fs=500, output="sos"), part) for hz, part in zip((12, 70), white, strict=True)
    ]
    noise = colouring @ sum(band / band.std() for band in bands)[:, -len(TIMES) :] / np.sqrt(2)
    return noise - noise[:, TIMES <= 0].mean(axis=1, keepdims=True)


def main(seeds=range(100, 120), cases=((560, 0), (560, 5), (560, 20), (140, 10), (30, 10))):
    if not (RECORDINGS / "head").is_dir():
        print("No table: the real head is not among the recordings.\n")
        return
    info = mne.io.read_info(RECORDINGS / "vectorview-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=["MEG 2443"]))
    cov = mne.pick_channels_cov(mne.read_cov(RECORDINGS / "vectorview-cov.fif"), info.ch_names, exclude=())
    scales = np.sqrt(cov.data.diagonal())
    values, vectors = np.linalg.eigh(cov.data / np.outer(scales, scales))
    colouring, space = scales[:, None] * vectors * np.sqrt(values.clip(0)), space_of(info, cov)
    touch = [
        size * 1e-9 * TOUCH[name].curve(TIMES.clip(TOUCH[name].start, TOUCH[name].end))
        for name, size in zip(LIMITS, (1, ATTENDED, ATTENDED), strict=True)
    ]
    cohort, rows = list(people(info, seeds)), []
    for trials, extra in cases:
        errors, unnamed = np.full((len(seeds), len(LIMITS)), np.nan), 0
        for row, seed, (places, fields) in zip(errors, seeds, cohort, strict=True):
            data = fields @ [*touch, extra * 1e-9 * bump(TIMES, 0.09, 0.02)]
            data += noise_of(colouring, seed) / np.sqrt(trials)
            fit = fit_steps(space, Average(data, TIMES, trials), shipped("si-sii"), "left")
            unnamed += not all(map(is_named, fit.sources))
            for index, name in enumerate(LIMITS):
                if name in fit.sources:
                    row[index] = np.linalg.norm(fit.sources[name].placed.position - places[index])
        named, near = np.isfinite(errors).sum(axis=0), (errors < list(LIMITS.values())).sum(axis=0)
        cells = [f"{count}, {close}" for count, close in zip(named, near, strict=True)]
        rows.append(
            [
                trials,
                f"{extra} nAm",
                *cells,
                (errors > FAR).sum(),
                f"{np.nanmax(errors) * 1e3:.0f} mm",
                unnamed,
            ]
        )
    heading = [f"{name}: named, within {limit * 1e3:.0f} mm" for name, limit in LIMITS.items()]
    print_table(
        ["Trials", "Parietal", *heading, "Over 20 mm off", "Largest error", "With an unnamed source"], rows
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
