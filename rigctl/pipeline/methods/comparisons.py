"""Compares one participant's conditions: contrasts, components, interaction and habituation."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from rigctl.protocol.analysis.comparisons import Component, Contrast
from rigctl.protocol.analysis.methods import SubjectAnatomy
from rigctl.protocol.protocol import Protocol, split_condition
from rigctl.storage import names
from rigctl.storage.writing import Rows, write_table
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.inverse import (
    Average,
    SeedSource,
    SiteSources,
    SourceFit,
    Step,
    WhitenedForward,
    aligned,
    fit_sites,
    fit_steps,
    is_named,
    seeded,
    seeds_of,
    site_weights,
    stability,
    withheld_notes,
)
from rigctl_analysis.measures import (
    FEWEST_BINS,
    effective_trials,
    field_power_channels,
    field_power_weights,
    global_field_power,
    weighted_sum,
)

from ..figures.channels import MOMENT, UNITS, DisplayUnit, unit_of
from ..figures.comparisons import colours, habituation_figure, waveform_figure
from .habituation import TimeBin, decay_rows, write_bins
from .heads import Heads
from .interface import ConditionData, Figures
from .peaks import GFP, ComponentPeak, components_of, measure_component
from .runner import prepare_data
from .steps import STIMULATED_SIDES, pool_of, side_of_condition, steps_of

# From a condition, a component, its peak, and the waveform's weights on the channels.
StandardErrors = Callable[[str, str, ComponentPeak, Array], float | None]
GroupSeeds = Mapping[str, Mapping[str, SeedSource]]  # the group's sources, by pool and name


class PooledFit(NamedTuple):
    """One source model for several conditions, so that their waveforms differ by the data alone."""

    conditions: list[str]
    space: WhitenedForward
    average: Average
    fit: SourceFit
    sites: dict[str, SiteSources]  # where the sites of the body differ, a source has a place for each
    weights: dict[str, Array]  # as those of `fit`, for each condition

    def stable_seeds(self, nudge: float) -> dict[str, SeedSource]:
        changes = stability(self.space, self.average, self.fit, nudge)
        return {
            name: seed
            for name, seed in seeds_of(self.fit).items()
            if name not in changes or changes[name].stable
        }


def pooled_average(evokeds: Sequence[mne.Evoked]) -> mne.Evoked:
    """The average of all their trials."""
    pooled, trials = evokeds[0].copy(), [evoked.nave for evoked in evokeds]
    pooled.data = np.average([evoked.data for evoked in evokeds], axis=0, weights=trials)
    pooled.nave = sum(trials)
    return pooled


def _once(protocol: Protocol, evokeds: Sequence[mne.Evoked]) -> Sequence[mne.Evoked]:
    """Without the further conditions, whose trials would count twice."""
    further = protocol.selections()
    return [evoked for evoked in evokeds if evoked.comment not in further] or evokeds


def fit_pools(
    protocol: Protocol,
    steps: list[Step],
    space: WhitenedForward,
    evokeds: Mapping[str, mne.Evoked],
    group_seeds: GroupSeeds,
) -> dict[str, PooledFit]:
    """All conditions together; by stimulated side where the model speaks of contra- and ipsilateral."""
    assert protocol.analysis
    members: dict[str, list[str]] = {}
    for name in evokeds:
        members.setdefault(pool_of(steps, side_of_condition(protocol, name)), []).append(name)
    pools = {}
    for side, conditions in members.items():
        average = Average.of(pooled_average(_once(protocol, [evokeds[name] for name in conditions])))
        seeds = group_seeds.get(side, {})
        held = {name: seeds[name] for name in protocol.analysis.group.seed if name in seeds}
        model = seeded(steps, held, space.sphere, space.confine)
        fit = fit_steps(space, average, model, STIMULATED_SIDES.get(side))
        fit = aligned(fit, seeds)
        sites, weights = _by_site(protocol, space, fit, {name: evokeds[name] for name in conditions})
        pools[side] = PooledFit(conditions, space, average, fit, sites, weights)
    return pools


def _sites_of(protocol: Protocol, condition: str) -> tuple[str, ...]:
    """Where a protocol names no sites, each stimulus counts as one, and an interaction tells its parts."""
    assert protocol.analysis
    name = split_condition(condition)[1]
    own = {protocol.stimuli[each].sites for each in protocol.stimuli_of(condition)}
    if len(own) == 1 and (sites := own.pop()):
        return sites
    for contrast in protocol.analysis.contrasts.values():
        if contrast.together in (name, condition):
            return tuple(split_condition(part)[1] for part in contrast.separate)
    return (name,)


def _by_site(
    protocol: Protocol, space: WhitenedForward, fit: SourceFit, evokeds: Mapping[str, mne.Evoked]
) -> tuple[dict[str, SiteSources], dict[str, Array]]:
    """The sources of each site that was stimulated alone, and each condition's weights."""
    stimulated = {name: _sites_of(protocol, name) for name in evokeds}
    alone = {
        site: Average.of(
            pooled_average(
                _once(protocol, [evokeds[name] for name in evokeds if stimulated[name] == (site,)])
            )
        )
        for site in dict.fromkeys(sites[0] for sites in stimulated.values() if len(sites) == 1)
    }
    own = fit_sites(space, fit, alone) if len(alone) > 1 else {}
    return own, {
        name: site_weights(space, fit, [own[site].own if site in own else {} for site in sites])
        for name, sites in stimulated.items()
    }


class WaveformExtractor:
    """Turns averages into sources, chosen channels and the global field power, in `units`."""

    def __init__(
        self, like: mne.Evoked, pools: Collection[PooledFit], wanted: Collection[str], modality: str | None
    ) -> None:
        self._scratch, self._modality = like.copy(), modality
        self._weights = {
            condition: dict(zip(pool.fit.labels, pool.weights[condition], strict=True))
            for pool in pools
            for condition in pool.conditions
        }
        self.sources = list(
            dict.fromkeys(label for pool in pools for label in pool.fit.labels if is_named(label))
        )
        types = dict(zip(like.ch_names, like.get_channel_types(), strict=True))
        self._channels = [n for n in wanted if n in types and n not in like.info["bads"]]
        self.units: dict[str, DisplayUnit] = {
            **dict.fromkeys(self.sources, MOMENT),
            **{name: unit_of(types[name]) for name in self._channels},
        }
        with suppress(AnalysisError):  # one channel has no field power, and can be measured all the same
            self.units[GFP] = UNITS[global_field_power(like, modality)[0]]

    def __call__(self, weights: Mapping[str, float], evokeds: Mapping[str, mne.Evoked]) -> dict[str, Array]:
        """Gives the waveforms of a weighted sum of conditions."""
        data = {name: np.nan_to_num(evokeds[name].data) for name in weights}
        self._scratch.data = total = weighted_sum(weights, data)
        waveforms: dict[str, Array] = {
            source: weighted_sum(weights, {name: self._weights[name][source] @ data[name] for name in data})
            for source in self.sources
            if all(source in self._weights[name] for name in data)
        }
        waveforms |= {name: total[self._scratch.ch_names.index(name)] for name in self._channels}
        if GFP in self.units:
            waveforms[GFP] = global_field_power(self._scratch, self._modality)[1]
        return {name: waveform * self.units[name].scale for name, waveform in waveforms.items()}

    def channel_weights(self, condition: str, name: str, evoked: mne.Evoked, samples: slice) -> Array:
        """Those that give this waveform. For the field power they hold near its value in these samples."""
        names, weights = self._scratch.ch_names, np.zeros(len(evoked.data))
        good = ~np.isin(names, self._scratch.info["bads"])
        if name in self.sources:
            weights = self._weights[condition][name]
        elif name in self._channels:
            weights[names.index(name)] = 1.0
        elif found := field_power_channels(self._scratch.get_channel_types(), good, self._modality):
            weights[found[1]] = field_power_weights(evoked.data[found[1]], samples)
        return weights * self.units[name].scale


_ORIENTATION = ("orientation_x", "orientation_y", "orientation_z")


@dataclass(kw_only=True)
class ComparisonResults:
    """Waveforms and amplitudes are in `units`. docs/studies.md describes the tables."""

    times: Array = field(default_factory=lambda: np.empty(0))
    units: dict[str, str] = field(default_factory=dict)
    waveforms: dict[str, dict[str, Array]] = field(default_factory=dict)  # by condition or contrast, and name
    parts: dict[str, list[str]] = field(default_factory=dict)  # the conditions of each contrast
    pooled_sources: Rows = field(default_factory=list)
    components: Rows = field(default_factory=list)
    interactions: Rows = field(default_factory=list)
    minutes: Rows = field(default_factory=list)
    habituation: Rows = field(default_factory=list)
    minute_averages: list[TimeBin] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        return {key: rows for key in names.COMPARISONS if key != "minutes" and (rows := getattr(self, key))}

    def write(self, folder: Path) -> None:
        for key, file in names.COMPARISONS.items():
            if rows := getattr(self, key):
                write_table(folder / file, rows)
        if self.minute_averages:
            write_bins(folder, self.minute_averages)

    def figures(self) -> Figures:
        palette = colours([name for name in self.waveforms if name not in self.parts])
        for title, parts in self.parts.items() if self.units else ():
            lines = {name: self.waveforms[name] for name in (*parts, title)}
            ratios = ", ".join(
                f"{row['ratio'] * 100:z.0f} % for {row['component']} of {row['waveform']}"
                for row in self.interactions
                if row["contrast"] == title and row["ratio"] is not None
            )
            yield (
                f"Contrast {title}" + (f". Interaction ratio: {ratios}" if ratios else ""),
                waveform_figure(self.times, self.units, self.components, lines, palette),
            )
        if self.minutes:
            yield "Habituation", habituation_figure(self.minutes, self.habituation, palette)


class Comparison:
    """One participant's averages, seen through one source model. `group_seeds` ties that to a group's.

    They are prepared as for the other methods, but all alike: by what the average of all trials calls for.
    """

    def __init__(
        self,
        protocol: Protocol,
        evokeds: Sequence[mne.Evoked],
        noise: mne.Covariance | None,
        own_head: SubjectAnatomy | None = None,
        group_seeds: GroupSeeds | None = None,
        bins: Sequence[TimeBin] = (),
        errors: StandardErrors | None = None,
    ) -> None:
        assert protocol.analysis
        if not evokeds:
            raise AnalysisError("No trial was accepted.")
        self._protocol, self._errors = protocol, errors
        self._analysis = analysis = protocol.analysis
        heads = Heads(analysis.of(own_head) if own_head else analysis, noise, None, evokeds[0].info)
        self._data = data = ConditionData(
            heads, pooled_average(_once(protocol, evokeds)), [*evokeds, *(b.evoked for b in bins)]
        )
        prepare_data(data)
        self._evokeds = {evoked.comment: evoked for evoked in data.related[: len(evokeds)]}
        self._bins = [b._replace(evoked=e) for b, e in zip(bins, data.related[len(evokeds) :], strict=True)]
        self._conditions = list(dict.fromkeys([*self._evokeds, *_expected(protocol, self._evokeds)]))
        self._components, self._times = components_of(analysis), evokeds[0].times
        self._warnings = [f"In the comparison of conditions: {note}" for note in data.notes]
        self.pools: dict[str, PooledFit] = {}
        if analysis.sources:
            try:
                steps = steps_of(analysis.sources)
                self.pools = fit_pools(protocol, steps, data.forward, self._evokeds, group_seeds or {})
            except AnalysisError as error:
                self._warnings.append(f"The conditions have no common source model. {error}")
        self._warnings += [
            f"In the common model of {', '.join(pool.conditions)}, {note}"
            for pool in self.pools.values()
            for note in withheld_notes(pool.fit.withheld)
        ]
        wanted = dict.fromkeys(name for component in self._components.values() for name in component.of)
        self._extract = WaveformExtractor(data.evoked, self.pools.values(), wanted, analysis.chosen_modality)
        if GFP not in self._extract.units and any(
            GFP in (component.of or self._extract.sources or [GFP]) for component in self._components.values()
        ):
            self._warnings.append(
                "No component of the field power, which needs two good channels of a type. "
                "Name a channel under components.NAME.of."
            )
        if absent := [name for name in wanted if name not in (GFP, *self._extract.units)]:
            self._warnings.append(
                f"No component of {', '.join(absent)}: it is no named source or good channel."
            )

    def measure(self) -> ComparisonResults:
        found = ComparisonResults(
            times=self._times,
            units={name: unit.name for name, unit in self._extract.units.items()},
            waveforms={name: self._extract({name: 1.0}, self._evokeds) for name in self._evokeds},
            pooled_sources=list(self._pooled_sources()),
            warnings=self._warnings,
        )
        for title, contrast in self._analysis.contrasts.items():
            self._add_contrast(found, title, contrast)
        for condition in self._evokeds:
            self._add_condition(found, condition)
        found.habituation = list(decay_rows(found.minutes))
        if found.minutes and not found.habituation:
            found.warnings.append(f"No habituation was fitted: that needs {FEWEST_BINS} bins in a block.")
        return found

    def _pooled_sources(self) -> Iterator[dict[str, Any]]:
        for side, pool in self.pools.items():
            pooled = {name: source.placed for name, source in pool.fit.sources.items()}
            for title, sources in ((side, pooled), *((site, s.own) for site, s in pool.sites.items())):
                for name, placed in sources.items():
                    yield {
                        "pool": title,
                        "source": name,
                        **position_row(placed.position * 1e3),
                        **dict(zip(_ORIENTATION, placed.axes[0].tolist(), strict=True)),
                        "seeded": pool.fit.sources[name].evidence is None,
                        "head_model": self._data.head_model,
                    }

    def _measures(self, available: Mapping[str, object]) -> Iterator[tuple[dict[str, str], Component]]:
        for title, component in self._components.items():
            for name in component.of or self._extract.sources or [GFP]:
                if name in available:
                    unit = self._extract.units[name].name
                    yield {"component": title, "waveform": name, "unit": unit}, component

    def _add_contrast(self, found: ComparisonResults, title: str, contrast: Contrast) -> None:
        weights, sides = contrast.weights(self._conditions), contrast.sides(self._conditions)
        if not (weights and sides and weights.keys() <= self._evokeds.keys()):
            found.warnings.append(f"There is no contrast {title}: one of its conditions has no average.")
            return
        found.waveforms[title], found.parts[title] = self._extract(weights, self._evokeds), list(weights)
        if contrast.together:
            self._add_interaction(found, title, sides)
        added, taken = (
            Counter(s for name in side for s in _sites_of(self._protocol, name)) for side in sides
        )
        unplaced = [
            f"{source} for {site}"
            for pool in self.pools.values()
            for site, sources in pool.sites.items()
            for source in sources.unplaced
            if site in added + taken and pool.fit.sources[source].labels[0] in self._extract.sources
        ]
        if unplaced and (contrast.together or added != taken):
            found.warnings.append(
                f"{title} compares sites, but the data do not place {', '.join(unplaced)}. "
                "That is read at the common place, and is too low if it lies elsewhere."
            )

    def _add_interaction(
        self, found: ComparisonResults, title: str, sides: Sequence[dict[str, float]]
    ) -> None:
        weights, trials = sides[0] | sides[1], {name: evoked.nave for name, evoked in self._evokeds.items()}
        # The noise of this sum is independent of the interaction's, so finding its peak favours neither side.
        share = effective_trials(sides[1], trials) / effective_trials(sides[0], trials)
        neutral = self._extract(sides[0] | {name: share * w for name, w in sides[1].items()}, self._evokeds)
        separate, together = (self._extract(side, self._evokeds) for side in sides)
        if sum(any(name in weights for name in pool.conditions) for pool in self.pools.values()) > 1:
            found.warnings.append(
                f"{title} spans both sides, so contra- and ipsilateral sources cannot be added. "
                'Give the sources of the model side = "left" or "right".'
            )
            found.waveforms[title] = {
                n: w for n, w in found.waveforms[title].items() if n not in self._extract.sources
            }
        for labels, component in self._measures(found.waveforms[title]):
            name = labels["waveform"]
            peak = measure_component(component, self._times, neutral[name])
            added, both = (peak.read(self._times, side[name]) for side in (separate, together))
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
        members = [self._evokeds[name] for name in next(pools, list(self._evokeds))]
        trials = {evoked.comment: evoked.nave for evoked in _once(self._protocol, members)}
        return self._extract({name: n / sum(trials.values()) for name, n in trials.items()}, self._evokeds)

    def _add_condition(self, found: ComparisonResults, condition: str) -> None:
        minutes = [each for each in self._bins if each.condition == condition]
        whole, habituation = found.waveforms[condition], self._analysis.habituation
        parts = [self._extract({condition: 1.0}, {condition: m.evoked}) for m in minutes]
        common = self._common(condition)
        for labels, component in self._measures(whole):
            name, labels = labels["waveform"], {"condition": condition, **labels}
            own = measure_component(component, self._times, whole[name])
            peak = (
                own if component.read_at == "own" else measure_component(component, self._times, common[name])
            )
            found.components.append(
                {
                    **labels,
                    "trials": int(self._evokeds[condition].nave),
                    "latency_ms": own.latency * 1e3,
                    "amplitude": own.amplitude if peak is own else peak.read(self._times, whole[name]),
                    "is_peak": peak.is_peak,
                }
            )
            if self._errors:
                weights = self._extract.channel_weights(
                    condition, name, self._evokeds[condition], peak.samples(self._times)
                )
                found.components[-1]["standard_error"] = self._errors(
                    condition, labels["component"], peak, weights
                )
            if habituation and labels["component"] in (habituation.components or self._components):
                # At the whole average's latency: a search in each noisy minute would find the noise's peaks.
                found.minutes += [
                    {
                        **labels,
                        "bin": minute.number,
                        "time_min": minute.time / 60,
                        "trials": int(minute.evoked.nave),
                        "amplitude": peak.read(self._times, part[name]),
                    }
                    for minute, part in zip(minutes, parts, strict=True)
                ]


def position_row(millimetres: Sequence[float] | Array) -> dict[str, float]:
    return {f"{axis}_mm": float(value) for axis, value in zip("xyz", millimetres, strict=True)}


def _expected(protocol: Protocol, present: Mapping[str, object]) -> list[str]:
    """The protocol's conditions, except those of a stimulus that the recording pools over its blocks."""
    return [name for name, stimulus in protocol.conditions().items() if stimulus not in present]
