"""A moving dipole, ours beside mne.fit_dipole: `python -m tests.benchmarks.dipole [--samples N] [--eeg]`."""

import argparse
import time

import mne
import numpy as np

from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.forward.sphere import Sphere
from rigctl_analysis.inverse.fitters import DipoleFitter

SPHERE = Sphere((0.0, 0.0, 0.04), 0.09, "simulated", approximate=False)
NAVE = 100
GOOD_FIT = 80  # per cent; below it, noise leaves the position open


def neuromag() -> mne.Info:
    info = mne.channels.read_meg_canonical_info("neuromag")
    head_position = np.eye(4)
    head_position[:3, 3] = (0.0, 0.0, 0.045)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", head_position)
    return info


def cap(count: int = 128) -> mne.Info:
    """Electrodes on a spiral from the vertex to a little below the equator."""
    heights, angles = np.linspace(1, -0.3, count), np.arange(count) * np.pi * (3 - np.sqrt(5))
    rings = np.sqrt(1 - heights**2)
    directions = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])
    positions = {f"E{n}": SPHERE.origin + SPHERE.radius * way for n, way in enumerate(directions)}
    info = mne.create_info(list(positions), 1000.0, "eeg")
    return info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))


def simulate(info: mne.Info, conductor: mne.bem.ConductorModel, noise: mne.Covariance, samples: int):
    """A source that crosses the head while it waxes and wanes, so that some samples are mostly noise."""
    phase = np.linspace(0, 1, samples)
    angle, depth = 2.4 * (phase - 0.5), 0.06 + 0.01 * np.cos(6 * np.pi * phase)
    path = SPHERE.origin + depth[:, None] * np.column_stack([np.sin(angle), 0 * angle, np.cos(angle)])
    forwards = np.tile([0.0, 1.0, 0.0], (samples, 1))
    sources = mne.setup_volume_source_space(pos={"rr": path, "nn": forwards})
    gain = mne.make_forward_solution(info, None, sources, conductor)["sol"]["data"][:, 1::3]
    deviations = np.sqrt(noise.data / NAVE)[:, None]
    snr = 0.5 + 7.5 * np.sin(np.pi * phase)
    fields = gain * snr / np.sqrt(((gain / deviations) ** 2).mean(axis=0))
    data = fields + deviations * np.random.default_rng(0).standard_normal(gain.shape)
    evoked = mne.EvokedArray(data, info, nave=NAVE)
    return evoked.set_eeg_reference(projection=True) if "eeg" in evoked else evoked


def timed(function, *arguments):
    started = time.perf_counter()
    result = function(*arguments)
    return result, time.perf_counter() - started


def compare(title: str, info: mne.Info, samples: int, is_full: bool = False) -> None:
    conductor = mne.make_sphere_model(SPHERE.origin, SPHERE.radius)
    noise = mne.make_ad_hoc_cov(info, std={"grad": 53e-13, "mag": 156e-15, "eeg": 4.4e-6})
    evoked = simulate(info, conductor, noise, samples)
    if is_full:  # the same noise, as 5000 samples estimate it
        drawn = np.sqrt(noise.data)[:, None] * np.random.default_rng(1).standard_normal(
            (len(noise.data), 5000)
        )
        noise = mne.Covariance(np.cov(drawn), noise.ch_names, [], [], 5000)
    arguments = evoked.data, evoked.times, NAVE

    DipoleFitter(SphereForward(evoked.info, SPHERE), noise).fit(*arguments)  # compiles, or loads the cache
    model, model_time = timed(SphereForward, evoked.info, SPHERE)
    fitter, fitter_time = timed(DipoleFitter, model, noise)
    ours = fitter.fit(*arguments)
    our_time = np.median([timed(fitter.fit, *arguments)[1] for _ in range(9)]) / samples

    # MNE sets up inside every call. Timing a single sample too takes that out of its figure.
    first = evoked.copy().crop(0, 0)
    mne.fit_dipole(first, noise, conductor)
    their_setup = timed(mne.fit_dipole, first, noise, conductor)[1]
    (theirs, _), their_total = timed(mne.fit_dipole, evoked, noise, conductor)
    their_time = (their_total - their_setup) / (samples - 1)

    good = (theirs.gof > GOOD_FIT) | np.array([dipole.gof * 100 > GOOD_FIT for dipole in ours])
    distances = np.linalg.norm([dipole.position for dipole in ours] - theirs.pos, axis=1)
    print(f"{title}, moving dipole, {samples} samples")
    print(f"  mne.fit_dipole {their_time * 1e3:8.3f} ms a sample, {their_setup * 1e3:.0f} ms for the first")
    print(
        f"  rigctl         {our_time * 1e3:8.3f} ms a sample, {model_time * 1e3:.0f} ms for a head model, "
        f"{fitter_time * 1e3:.0f} ms for a new covariance"
    )
    print(f"  {their_time / our_time:.0f} times faster a sample")
    print(
        f"  largest distance {distances[good].max() * 1e3:.3f} mm over the {good.sum()} fits "
        f"above {GOOD_FIT} %"
    )


def main(samples: int = 100, eeg: bool = False) -> None:
    with mne.use_log_level("error"):
        compare("MEG, 306 channels, ad hoc noise", neuromag(), samples)
        compare("MEG, 306 channels, a full covariance", neuromag(), samples, is_full=True)
        if eeg:
            compare("EEG, 128 channels", cap(), samples)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--eeg", action="store_true", help="compare on EEG as well")
    main(**vars(parser.parse_args()))
