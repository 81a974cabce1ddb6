"""Grand averages, of the waveforms and at the sensors."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import mne
import numpy as np
from scipy.interpolate import CubicSpline

from rigctl.pipeline.contrasts import ComparisonResults
from rigctl.protocol.analysis.comparisons import Group
from rigctl_analysis.arrays import Array
from rigctl_analysis.stats import FEWEST_PARTICIPANTS, bca_band

from .findings import Waveforms
from .participant import read_averages


def on_common_times(people: Mapping[str, ComparisonResults]) -> tuple[Array, dict[str, Waveforms]]:
    """Those of the lowest sampling rate, within the epoch that all have."""
    times = min((own.times for own in people.values()), key=lambda times: -(times[1] - times[0]))
    for own in people.values():
        times = times[(times > own.times[0] - 1e-6) & (times < own.times[-1] + 1e-6)]
    return times, {
        person: {
            condition: {name: CubicSpline(own.times, waveform)(times) for name, waveform in named.items()}
            for condition, named in own.waveforms.items()
        }
        for person, own in people.items()
    }


def means_and_bands(individual: Mapping[str, Waveforms], group: Group) -> tuple[Waveforms, Waveforms]:
    """Every participant counts the same, whatever their number of trials."""
    stacks: dict[tuple[str, str], list[Array]] = defaultdict(list)
    for conditions in individual.values():
        for condition, named in conditions.items():
            for name, waveform in named.items():
                stacks[condition, name].append(waveform)
    means: Waveforms = {}
    bands: Waveforms = {}
    for (condition, name), stack in stacks.items():
        means.setdefault(condition, {})[name] = np.mean(stack, axis=0)
        if len(stack) >= FEWEST_PARTICIPANTS:
            bands.setdefault(condition, {})[name] = bca_band(
                np.array(stack), group.confidence, group.resamples
            )
    return means, bands


def sensor_averages(folders: Iterable[Path]) -> list[mne.Evoked]:
    """Each channel over those in whom it is good. Nothing, if channels or times differ between people."""
    totals: dict[str, mne.Evoked] = {}
    counts: dict[str, Array] = {}
    for evoked in (evoked for folder in folders for evoked in read_averages(folder)):
        if (name := evoked.comment) not in totals:
            totals[name], counts[name] = evoked.copy(), np.zeros((len(evoked.data), 1))
            totals[name].data[:], totals[name].nave = 0, 0
        total = totals[name]
        if evoked.ch_names != total.ch_names or not np.array_equal(evoked.times, total.times):
            return []
        good = ~np.isin(evoked.ch_names, evoked.info["bads"])
        total.data[good] += evoked.data[good]
        counts[name][good] += 1
        total.nave += 1
    for name, total in totals.items():
        total.data /= np.maximum(counts[name], 1)
        total.info["bads"] = np.array(total.ch_names)[counts[name][:, 0] == 0].tolist()
    return list(totals.values())
