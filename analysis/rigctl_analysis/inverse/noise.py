"""Single-trial noise covariances that are fit to whiten with."""

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.channels import KINDS, good_channels
from .whitening import as_matrix, covariance_rows, noise_spectrum

FEWEST_BASELINE_SAMPLES = 5


def baseline_noise(evoked: mne.Evoked, tmax: float = 0.0) -> mne.Covariance:
    """Each channel's single-trial variance, from the average's samples up to `tmax`."""
    picks = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False, exclude=())
    baseline = evoked.data[picks][:, evoked.times <= tmax + 0.01 / evoked.info["sfreq"]]
    count = baseline.shape[1]
    if count < FEWEST_BASELINE_SAMPLES:
        raise AnalysisError(
            f"The average has {count} samples up to {tmax * 1e3:g} ms, and a noise estimate needs "
            f"{FEWEST_BASELINE_SAMPLES}. Start the epoch earlier, or use a noise covariance or ad hoc noise."
        )
    variances = baseline.var(axis=1, ddof=1) * evoked.nave
    names = [evoked.ch_names[index] for index in picks]
    return mne.Covariance(variances, names, bads=[], projs=[], nfree=count - 1)


def shrink(cov: mne.Covariance, info: mne.Info, n_independent: float) -> mne.Covariance:
    """Shrink the correlations of an empirical covariance, within the space that the data span.

    `n_independent` is the number of independent samples behind it: for filtered baselines, about twice
    the bandwidth times their total length. MEG and EEG are treated apart; other channels, and bad ones,
    keep their variance alone.
    """
    if not 2 <= n_independent < np.inf:
        raise AnalysisError(
            f"A noise covariance cannot rest on {n_independent:g} independent samples. "
            "Collect more trials, or lengthen the baseline."
        )
    shrunk = np.diag(as_matrix(cov).diagonal())
    covered = set(cov.ch_names) - set(cov["bads"])
    for modality in KINDS:
        picks = [index for index in good_channels(info, modality) if info["ch_names"][index] in covered]
        if np.count_nonzero(shrunk.diagonal()[covariance_rows(cov, info, picks)]) < 2:
            continue
        spectrum = noise_spectrum(cov, info, picks)
        # An empty direction was really removed (by ICA, say) only if there were samples enough to fill it.
        rank = spectrum.rank if n_independent > 1.5 * spectrum.rank else len(spectrum.values)
        if rank == 0:
            continue
        patterns = spectrum.vectors[:, :rank] * spectrum.scales[:, None]
        values = _shrunk_eigenvalues(spectrum.values[:rank], n_independent)
        rows = covariance_rows(cov, info, spectrum.picks)
        shrunk[np.ix_(rows, rows)] = (patterns * values) @ patterns.T
    return mne.Covariance(shrunk, list(cov.ch_names), list(cov["bads"]), list(cov["projs"]), cov["nfree"])


def _shrunk_eigenvalues(values: Array, samples: float) -> Array:
    """The blend with their mean that best predicts a left-out sample, scaled to whiten that sample to 1."""
    rank = len(values)
    # The floor guards against an overstated sample count.
    shares = np.geomspace(0.1 * rank / (rank + samples), 1, 50)
    blends = np.outer(1 - shares, values) + shares[:, None] * values.mean()
    # A sample whitens to less power when it is part of the estimate; Sherman-Morrison takes it out.
    power_within = (values / blends).sum(axis=1)
    leverage = (1 - shares) * power_within / samples
    inflation = power_within / rank / np.maximum(1 - leverage, 1e-12)
    scaled = blends * inflation[:, None]
    return np.asarray(scaled[np.log(scaled).sum(axis=1).argmin()])
