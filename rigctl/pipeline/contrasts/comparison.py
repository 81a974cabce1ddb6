"""Measures the components of one participant's averages, and how they interact and habituate."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import mne
import numpy as np

from rigctl.protocol.analysis.comparisons import Component, Contrast
from rigctl.protocol.analysis.methods import SubjectAnatomy
from rigctl.protocol.protocol import Protocol
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.measures import FEWEST_BINS, Decay, effective_trials, fit_decay

from ..methods.cleaning import apply_filters
from ..methods.heads import Heads
from ..methods.steps import steps_of
from .components import components_of, peak_time
from .findings import ComparisonResults
from .lens import GFP, WaveformExtractor
from .minutes import TimeBin
from .pools import GroupSeeds, PooledFit, fit_pools

_ORIENTATION = ("orientation_x", "orientation_y", "orientation_z")


class Comparison:
    """One participant's averages, seen through one source model. `guide` ties that to a group's."""

    def __init__(
        self,
        protocol: Protocol,
        evokeds: Sequence[mne.Evoked],
        noise: mne.Covariance | None,
        own_head: SubjectAnatomy | None = None,
        guide: GroupSeeds | None = None,
    ) -> None:
        assert protocol.analysis
        if not evokeds:
            raise AnalysisError("No trial was accepted.")
        self._analysis = analysis = protocol.analysis
        self._evokeds = {evoked.comment: self._refiltered(evoked) for evoked in evokeds}
        self._conditions = list(dict.fromkeys([*self._evokeds, *_expected(protocol, self._evokeds)]))
        self._components, self._times = components_of(analysis), evokeds[0].times
        self._warnings: list[str] = []
        self._heads = Heads(analysis.of(own_head) if own_head else analysis, noise, None)
        self.pools: dict[str, PooledFit] = {}
        if analysis.sources:
            try:
                space = self._heads.space(evokeds[0].info)
                self.pools = fit_pools(
                    protocol, steps_of(analysis.sources), space, self._evokeds, guide or {}
                )
            except AnalysisError as error:
                self._warnings.append(f"The conditions have no common source model. {error}")
        wanted = dict.fromkeys(name for component in self._components.values() for name in component.of)
        self._lens = WaveformExtractor(evokeds[0], self.pools.values(), wanted, analysis.chosen_modality)
        if absent := [name for name in wanted if name not in self._lens.units]:
            self._warnings.append(f"No component of {', '.join(absent)}: it is no source or good channel.")

    def measure(self, minutes: Sequence[TimeBin]) -> ComparisonResults:
        found = ComparisonResults(
            times=self._times,
            units={name: unit.name for name, unit in self._lens.units.items()},
            waveforms={name: self._lens({name: 1.0}, self._evokeds) for name in self._evokeds},
            pooled_sources=list(self._pooled_sources()),
            warnings=self._warnings,
        )
        for title, contrast in self._analysis.contrasts.items():
            self._add_contrast(found, title, contrast)
        for condition in self._evokeds:
            self._add_condition(found, condition, [m for m in minutes if m.condition == condition])
        for rows in grouped(found.minutes, "condition", "component", "waveform").values():
            if len(rows) >= FEWEST_BINS:
                labels = {key: rows[0][key] for key in ("condition", "component", "waveform", "unit")}
                found.habituation.append(labels | decay_row(_decay(rows)))
        if found.minutes and not found.habituation:
            found.warnings.append(f"No habituation was fitted: that needs {FEWEST_BINS} bins in a block.")
        return found

    def _refiltered(self, evoked: mne.Evoked) -> mne.Evoked:
        if any(band for _, band in self._analysis.refilter):
            apply_filters(evoked := evoked.copy(), self._analysis.refilter)
        return evoked

    def _pooled_sources(self) -> Iterator[dict[str, Any]]:
        for side, pool in self.pools.items():
            for name, source in pool.fit.sources.items():
                yield {
                    "pool": side,
                    "source": name,
                    **position_row(source.placed.position * 1e3),
                    **dict(zip(_ORIENTATION, source.placed.axes[0].tolist(), strict=True)),
                    "seeded": source.evidence is None,
                    "head_model": self._heads.describe(*pool.space.heads),
                }

    def _measures(self, available: Mapping[str, object]) -> Iterator[tuple[dict[str, str], Component]]:
        for title, component in self._components.items():
            for name in component.of or self._lens.sources or [GFP]:
                if name in available:
                    yield (
                        {"component": title, "waveform": name, "unit": self._lens.units[name].name},
                        component,
                    )

    def _add_contrast(self, found: ComparisonResults, title: str, contrast: Contrast) -> None:
        weights, sides = contrast.weights(self._conditions), contrast.sides(self._conditions)
        if not (weights and sides and weights.keys() <= self._evokeds.keys()):
            found.warnings.append(f"There is no contrast {title}: one of its conditions has no average.")
            return
        found.waveforms[title], found.parts[title] = self._lens(weights, self._evokeds), list(weights)
        if contrast.together:
            self._add_interaction(found, title, sides)

    def _add_interaction(
        self, found: ComparisonResults, title: str, sides: Sequence[dict[str, float]]
    ) -> None:
        weights, trials = sides[0] | sides[1], {name: evoked.nave for name, evoked in self._evokeds.items()}
        # The noise of this sum is independent of the interaction's, so finding its peak favours neither side.
        share = effective_trials(sides[1], trials) / effective_trials(sides[0], trials)
        neutral = self._lens(sides[0] | {name: share * w for name, w in sides[1].items()}, self._evokeds)
        separate, together = (self._lens(side, self._evokeds) for side in sides)
        if sum(any(name in weights for name in pool.conditions) for pool in self.pools.values()) > 1:
            found.warnings.append(
                f"{title} spans both sides, so contra- and ipsilateral sources cannot be added. "
                'Give the sources of the model side = "left" or "right".'
            )
            found.waveforms[title] = {
                n: w for n, w in found.waveforms[title].items() if n not in self._lens.sources
            }
        for labels, component in self._measures(found.waveforms[title]):
            name = labels["waveform"]
            peak = peak_time(component, self._times, neutral[name])
            added, both = (peak.amplitude(self._times, side[name]) for side in (separate, together))
            found.interactions.append(
                {
                    "contrast": title,
                    **labels,
                    "latency_ms": peak.latency * 1e3,
                    "separate": added,
                    "together": both,
                    "interaction": added - both,
                    "ratio": 1 - both / added if added else None,
                }
            )

    def _common(self, condition: str) -> dict[str, Array]:
        """The waveforms of all trials that share this condition's source model."""
        pools = (pool.conditions for pool in self.pools.values() if condition in pool.conditions)
        trials = {name: self._evokeds[name].nave for name in next(pools, list(self._evokeds))}
        return self._lens({name: n / sum(trials.values()) for name, n in trials.items()}, self._evokeds)

    def _add_condition(self, found: ComparisonResults, condition: str, minutes: Sequence[TimeBin]) -> None:
        whole, habituation = found.waveforms[condition], self._analysis.habituation
        parts = [self._lens({condition: 1.0}, {condition: self._refiltered(m.evoked)}) for m in minutes]
        common = self._common(condition)
        for labels, component in self._measures(whole):
            name, labels = labels["waveform"], {"condition": condition, **labels}
            own = peak_time(component, self._times, whole[name])
            peak = own if component.read_at == "own" else peak_time(component, self._times, common[name])
            found.components.append(
                {
                    **labels,
                    "trials": int(self._evokeds[condition].nave),
                    "latency_ms": own.latency * 1e3,
                    "amplitude": peak.amplitude(self._times, whole[name]),
                    "is_peak": peak.is_peak,
                }
            )
            if habituation and labels["component"] in (habituation.components or self._components):
                # At the whole average's latency: a search in each noisy minute would find the noise's peaks.
                found.minutes += [
                    {
                        **labels,
                        "bin": minute.number,
                        "time_min": minute.time / 60,
                        "trials": int(minute.evoked.nave),
                        "amplitude": peak.amplitude(self._times, part[name]),
                    }
                    for minute, part in zip(minutes, parts, strict=True)
                ]


def position_row(millimetres: Sequence[float] | Array) -> dict[str, float]:
    return {f"{axis}_mm": float(value) for axis, value in zip("xyz", millimetres, strict=True)}


def decay_row(decay: Decay) -> dict[str, Any]:
    return {
        "initial": decay.initial,
        "final": decay.final,
        "tau_min": decay.tau,
        "determined": decay.determined,
    }


def _decay(rows: Rows) -> Decay:
    return fit_decay(*(np.array([row[key] for row in rows]) for key in ("time_min", "amplitude", "trials")))


def _expected(protocol: Protocol, present: Mapping[str, object]) -> list[str]:
    """The protocol's conditions, except those of a stimulus that the recording pools over its blocks."""
    return [name for name, stimulus in protocol.conditions().items() if stimulus not in present]
