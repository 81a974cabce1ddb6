"""Single-trial noise covariances: estimated, regularised, and taken apart to whiten with."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.channels import FIFF_KINDS, modality_channels, removed_patterns

NEGLIGIBLE = 1e-6  # of a channel's variance: below any sensor's own noise, above the rounding in a file


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, largest first, of the projected noise, with every channel scaled to unit variance.

    What projectors and SSS are known to have removed has no eigenvalue here, not even zero.
    """

    picks: list[int]
    removed: Array
    scales: Array
    values: Array
    vectors: Array

    @property
    def rank(self) -> int:
        return int((self.values > NEGLIGIBLE).sum())

    def whitener(self) -> Array:
        """(rank, picks): projects, and leaves the noise independent with unit variance."""
        rows = (self.vectors[:, : self.rank] / np.sqrt(self.values[: self.rank])).T / self.scales
        return np.asarray(rows - (rows @ self.removed) @ self.removed.T)

    def colouring(self) -> Array:
        """(picks, rank): takes whitened data back to the projected channels."""
        return np.asarray(
            self.vectors[:, : self.rank] * np.sqrt(self.values[: self.rank]) * self.scales[:, None]
        )


def is_ad_hoc(cov: mne.Covariance) -> bool:
    """Whether it rests on no samples, as MNE's ad hoc values do. It then weighs channels, and no more."""
    return not cov["nfree"]


def noise_spectrum(cov: mne.Covariance, info: mne.Info, picks: Sequence[int]) -> Spectrum:
    """The spectrum of these channels of one modality, less those that are flat or bad in `cov`."""
    picks = _live_channels(cov, info, picks)
    rows = covariance_rows(cov, info, picks)
    stored = as_matrix(cov)[np.ix_(rows, rows)]
    if not np.isfinite(stored).all():
        raise AnalysisError("The noise covariance is not finite. Estimate it again from finite data.")
    correlated = np.count_nonzero(stored) > len(picks)

    removed = removed_patterns(info, picks)
    matrix = stored - removed @ (removed.T @ stored)
    matrix -= (matrix @ removed) @ removed.T
    scales = np.sqrt(np.maximum(matrix.diagonal(), NEGLIGIBLE * stored.diagonal()))
    # Removed directions go to -1, so that they sort behind those that only lack samples.
    gone = np.linalg.qr(removed * scales[:, None])[0]
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales) - gone @ gone.T)

    # A diagonal covariance does not tell which directions SSS kept, so there all stay.
    after_sss = correlated and info["chs"][picks[0]]["kind"] == FIFF_KINDS["meg"]
    count = min([len(picks), *(_sss_ranks(info) if after_sss else ())]) - removed.shape[1]
    return Spectrum(picks, removed, scales, values[::-1][:count].clip(0), vectors[:, ::-1][:, :count])


def as_matrix(cov: mne.Covariance) -> Array:
    return np.asarray(np.diag(cov.data) if cov.data.ndim == 1 else cov.data, dtype=float)


def covariance_rows(cov: mne.Covariance, info: mne.Info, picks: Sequence[int]) -> list[int]:
    rows = {name: row for row, name in enumerate(cov.ch_names)}
    names = [info["ch_names"][index] for index in picks]
    if missing := [name for name in names if name not in rows]:
        raise AnalysisError(
            f"The noise covariance lacks {len(missing)} of the channels, first {missing[0]}. "
            "Use the covariance of this recording, or mark those channels bad."
        )
    return [rows[name] for name in names]


def _live_channels(cov: mne.Covariance, info: mne.Info, picks: Sequence[int]) -> list[int]:
    """A flat channel would count as a perfect measurement of zero."""
    variances = as_matrix(cov).diagonal()[covariance_rows(cov, info, picks)]
    units = np.array([info["chs"][index]["unit"] for index in picks])
    live = np.array([info["ch_names"][index] not in cov["bads"] for index in picks])
    for unit in set(units):
        alike = (units == unit) & np.isfinite(variances)
        if alike.any():
            flat = variances[alike] <= NEGLIGIBLE * abs(np.median(variances[alike]))
            # Among re-referenced electrodes only the reference is flat, and its zero is a measurement.
            is_reference = (
                info["custom_ref_applied"] and unit == FIFF.FIFF_UNIT_V and flat.sum() == 1 < len(flat)
            )
            if not is_reference:
                live[alike] &= ~flat
    if not live.any():
        raise AnalysisError(
            "The noise covariance is zero, or marks every channel bad. "
            "Estimate it from a baseline that holds noise, or use ad hoc noise."
        )
    return [index for index, keep in zip(picks, live, strict=True) if keep]


def _sss_ranks(info: mne.Info) -> list[int]:
    """The number of inner components that each pass of SSS kept."""
    passes = [step.get("max_info", {}).get("sss_info", {}) for step in info["proc_history"]]
    return [
        int(np.sum(sss["components"][: sss["in_order"] * (sss["in_order"] + 2)]))
        for sss in passes
        if "in_order" in sss and "components" in sss
    ]


_FEWEST_BASELINE_SAMPLES = 5


def baseline_noise(evoked: mne.Evoked, tmax: float = 0.0) -> mne.Covariance:
    """Each channel's single-trial variance, from the average's samples up to `tmax`."""
    picks = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False, exclude=())
    baseline = evoked.data[picks][:, evoked.times <= tmax + 0.01 / evoked.info["sfreq"]]
    count = baseline.shape[1]
    if count < _FEWEST_BASELINE_SAMPLES:
        raise AnalysisError(
            f"The average has {count} samples up to {tmax * 1e3:g} ms, and a noise estimate needs "
            f"{_FEWEST_BASELINE_SAMPLES}. Start the epoch earlier, or use a noise covariance or ad hoc noise."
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
    for modality in FIFF_KINDS:
        picks = [index for index in modality_channels(info, modality) if info["ch_names"][index] in covered]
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
