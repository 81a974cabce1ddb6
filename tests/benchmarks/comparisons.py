"""Whether bands, intervals of tau, interaction ratios, percentiles and refiltered noise keep their word."""

import sys

import mne
import numpy as np

from rigctl.pipeline.methods.refilter import apply_filters, refiltered_noise
from rigctl.protocol.bundled import find_protocol
from rigctl_analysis.inverse import shrink
from rigctl_analysis.inverse.whitened_forward import space_of
from rigctl_analysis.stats import bca_band, t_band
from tests.analysis import counted
from tests.analysis import known_heads as known
from tests.conftest import RECORDINGS

from .tables import print_table


def _percent(shares):
    return [f"{100 * share:.0f} %" for share in shares]


def _resting_eeg():
    raw = mne.io.read_raw(RECORDINGS / "rest-eeg30.edf", preload=True).filter(1, None)
    return raw.set_montage("standard_1020", match_case=False).set_eeg_reference(projection=True)


def _sham_trials(raw, length, rng):
    """Stretches that do not overlap, with random signs, as (trial, channel, time)."""
    data = raw.get_data()[:, rng.integers(length) :]
    count = data.shape[1] // length
    trials = data[:, : count * length].reshape(len(data), count, length).swapaxes(0, 1)
    return rng.permutation(trials) * rng.choice([-1, 1], (count, 1, 1))


def intervals():
    """A participant's value is one of real EEG, whose mean is zero."""
    rng, rows = np.random.default_rng(100), []
    samples = _resting_eeg().get_data("C4")[0]
    for people in (3, 5, 10, 20):
        values = rng.choice(samples - samples.mean(), (people, 1500))
        bands = t_band(values, 0.9), bca_band(values, 0.9, 1000)
        held = [np.mean((low <= 0) & (high >= 0)) for low, high in bands]
        rows.append([people, *_percent([*held, *counted.tau_counts(people, 500, 100 + people)])])
    print_table(["People", "t band", "BCa band", "τ of 7 min", "τ of 3 min", "Their ratio", "Above 1"], rows)


def interaction():
    real = mne.io.read_info(RECORDINGS / "vectorview-ave.fif.gz")
    real = mne.Info(mne.pick_info(real, mne.pick_types(real, meg="grad")), projs=[])
    measured = mne.pick_channels_cov(mne.read_cov(RECORDINGS / "vectorview-cov.fif"), real.ch_names, [])
    scenes = {name: known.sensors(name) for name in ("neuromag306", "ctf151")}
    scenes = {f"{name}, simulated": (info, counted.simulated_noise(info)) for name, info in scenes.items()}
    rows = []
    for name, (info, noise) in (scenes | {"204 gradiometers, real": (real, measured)}).items():
        rows.append([name])
        for trials in (375, 100):
            found = counted.two_fingers(info, noise, trials, range(100, 110))
            ratios = [100 * each.interactions[0]["ratio"] for each in found]
            rows[-1].append(f"{np.mean(ratios):.1f} ± {np.std(ratios, ddof=1):.1f} %")
    print_table(["Sensors and noise", "375 trials", "100 trials"], rows)


def percentile():
    raw, rng = _resting_eeg(), np.random.default_rng(100)
    space = space_of(raw.info, mne.compute_raw_covariance(raw))
    pairs = (
        _sham_trials(raw, 125, rng)[:200, :, :12].reshape(2, 100, -1, 12).mean(axis=1) for _ in range(200)
    )
    ranks = np.array(list(counted.percentiles(space, pairs, raw.times[:12], 200)))
    rows = [
        [name, f"{np.median(own):.0f}", *_percent([np.mean(own >= 95)])]
        for name, own in zip(("fitted", "seeded"), ranks.T, strict=True)
    ]
    print_table(["Source in real EEG with no response", "Median percentile", "95 or more"], rows)


def refiltered():
    """The whitened variance at 20 ms of trials that played no part in the covariance. It should be 1."""
    raw, rng, rows = _resting_eeg(), np.random.default_rng(100), []
    filters = find_protocol("sep-somatotopy").analysis.refilter
    epochs = mne.EpochsArray(_sham_trials(raw, 51, rng), raw.info, tmin=-0.1, baseline=(None, 0), proj=False)
    used, unseen = epochs[::2], epochs[1::2]
    plain, like = shrink(mne.compute_covariance(used, tmax=0), raw.info, 5000), used.average()
    after = refiltered_noise(filters, (("", trial) for trial in used.get_data()), like, plain, 0.0)
    apply_filters(unseen, filters)
    for name, noise in (("before refilter", plain), ("after it", after)):
        samples = space_of(raw.info, noise).whiten(unseen.get_data(tmin=0.02)[..., 0].T)
        rows.append([name, f"{np.mean(samples**2):.2f}"])
    print_table(["Covariance of real EEG", "Whitened variance"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    for part in (intervals, interaction, percentile, refiltered):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
