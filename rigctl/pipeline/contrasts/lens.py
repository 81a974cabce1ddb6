"""From averages to named waveforms: sources, chosen channels and the global field power."""

from collections.abc import Collection, Mapping

import mne
import numpy as np

from rigctl_analysis.arrays import Array
from rigctl_analysis.measures import global_field_power, weighted_sum

from ..methods.finding import CHANNEL_UNITS, MOMENT, Unit
from .pools import PooledFit

GFP = "gfp"


class WaveformExtractor:
    """Its waveforms are in the `units` that people read."""

    def __init__(
        self, like: mne.Evoked, pools: Collection[PooledFit], wanted: Collection[str], modality: str | None
    ) -> None:
        self._scratch, self._modality = like.copy(), modality
        self._weights = {
            condition: dict(zip(pool.fit.labels, pool.fit.weights, strict=True))
            for pool in pools
            for condition in pool.conditions
        }
        self.sources = list(dict.fromkeys(label for pool in pools for label in pool.fit.labels))
        types = dict(zip(like.ch_names, like.get_channel_types(), strict=True))
        self._channels = [n for n in wanted if types.get(n) in CHANNEL_UNITS and n not in like.info["bads"]]
        self.units: dict[str, Unit] = {
            **dict.fromkeys(self.sources, MOMENT),
            **{name: CHANNEL_UNITS[types[name]] for name in self._channels},
            GFP: CHANNEL_UNITS[global_field_power(like, modality)[0]],
        }

    def __call__(self, weights: Mapping[str, float], evokeds: Mapping[str, mne.Evoked]) -> dict[str, Array]:
        """Of a weighted sum of conditions."""
        data = {name: np.nan_to_num(evokeds[name].data) for name in weights}
        self._scratch.data = total = weighted_sum(weights, data)
        waveforms = {
            **{
                source: weighted_sum(
                    weights, {name: self._weights[name][source] @ data[name] for name in data}
                )
                for source in self.sources
                if all(source in self._weights[name] for name in data)
            },
            **{name: total[self._scratch.ch_names.index(name)] for name in self._channels},
            GFP: global_field_power(self._scratch, self._modality)[1],
        }
        return {name: waveform * self.units[name].scale for name, waveform in waveforms.items()}
