"""Filters the averages once more, for the methods alone, and measures the noise that passes the filters."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import mne
import numpy as np

from rigctl.protocol.analysis.cleaning import FiltersSection
from rigctl.storage import names
from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import samples_in, shrink
from rigctl_analysis.preprocessing import butterworth

from .interface import ConditionData

_MOST_SAMPLES = 64  # of each trial
UNFILTERED_NOISE = (
    "The noise was measured before refilter, so sources seem less certain than they are. "
    "Analyse the recording with this protocol."
)


def run(section: FiltersSection, data: ConditionData) -> None:
    data.filter_in_time(partial(apply_filters, filters=section))


def apply_filters(signals: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked, filters: FiltersSection) -> None:
    if band := filters.highpass:
        butterworth(signals, band.cutoff, None, band.order, forward=band.forward)
    if band := filters.lowpass:
        butterworth(signals, None, band.cutoff, band.order, forward=band.forward)


def filter_matrix(filters: FiltersSection, sfreq: float, length: int) -> Array:
    """Rows of this many samples, times the matrix, are filtered."""
    impulses = mne.EvokedArray(np.eye(length), mne.create_info(length, sfreq, "eeg"), verbose="error")
    apply_filters(impulses, filters)
    return np.asarray(impulses.data)


def refiltered_noise(
    filters: FiltersSection,
    trials: Iterable[tuple[str, Array]],
    like: mne.Evoked,
    plain: mne.Covariance,
    start: float,
) -> mne.Covariance:
    """As `plain`, from how the filtered trials scatter about their condition's average, from `start` on.

    Each trial comes with its condition, and has the channels and times of `like`. The baseline would not
    do: it lies at the epoch's edge, where filters leave too little noise.
    """
    sfreq, times = like.info["sfreq"], like.times
    within = np.arange(len(times))[samples_in(times, (max(start, times[0]), times[-1]))]
    taken = within[np.unique(np.linspace(0, len(within) - 1, _MOST_SAMPLES).astype(int))]
    probe = filter_matrix(filters, sfreq, len(times))[:, taken]
    channels = [name for name in plain.ch_names if name in like.ch_names]
    picks = [like.ch_names.index(name) for name in channels]
    products, free = np.zeros((len(picks), len(picks))), 0
    means: dict[str, Array] = {}
    counts: dict[str, int] = defaultdict(int)
    for condition, trial in trials:
        samples = trial[picks] @ probe
        mean, counts[condition] = means.setdefault(condition, samples.copy()), counts[condition] + 1
        deviation, count = samples - mean, counts[condition]  # Welford's update
        products += deviation @ deviation.T * (1 - 1 / count)
        mean += deviation / count
        free += count > 1
    highest = min(filters.lowpass.cutoff if filters.lowpass else np.inf, like.info["lowpass"])
    band = highest - (filters.highpass.cutoff if filters.highpass else 0)
    independent = free * max(min(len(taken), 2 * band * len(within) / sfreq), 1)
    bads = [name for name in plain["bads"] if name in channels]
    matrix = products / max(free * len(taken), 1)
    noise = mne.Covariance(matrix, channels, bads, [], round(independent), verbose="error")
    return shrink(noise, like.info, independent)


def noise_file(filters: FiltersSection) -> str | None:
    """Within a folder of results; None without filters. It names them, as it suits no others."""
    parts = [
        f"{key}-{band.cutoff:g}Hz-{band.slope:g}dB{'-forward' * band.forward}"
        for key, band in filters
        if band
    ]
    return names.REFILTERED_COVARIANCE.format("-".join(parts)) if parts else None


def stored_noise(folder: Path, filters: FiltersSection) -> tuple[Path, list[str]]:
    """The file of the covariance that suits these filters best, and a warning if it does not suit them."""
    if (name := noise_file(filters)) and (folder / name).exists():
        return folder / name, []
    plain = folder / names.NOISE_COVARIANCE
    return plain, [UNFILTERED_NOISE] if name and plain.exists() else []
