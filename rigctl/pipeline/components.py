"""The protocol's components in a running average, and their standard errors from its trials."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rigctl.protocol.analysis.averaging import Analysis
from rigctl.protocol.analysis.cleaning import FiltersSection
from rigctl.protocol.analysis.comparisons import Component
from rigctl.protocol.protocol import Protocol
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import Averager, EpochWindows
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.measures import field_power_channels, field_power_weights, fourier_weights

from .figures.channels import MOMENT, UNITS, DisplayUnit, unit_of
from .methods.peaks import GFP, ComponentPeak, components_of, mean_weights, measure_component
from .methods.refilter import filter_matrix

STEADY_STATE = "steady state"  # which no component can be called
_TIMES_IN_A_WINDOW = 8  # at which a peak's noise is followed; it changes little from one to the next


class Measure(NamedTuple):
    component: str
    waveform: str
    unit: str
    amplitude: float
    latency_ms: float
    standard_error: float | None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "Measure":
        return cls(*(row.get(key) for key in cls._fields))  # type: ignore[arg-type]


def asked_for(analysis: Analysis) -> dict[str, Component]:
    """Those whose errors the trials can give. The cleaning of TMS works on the average alone."""
    return components_of(analysis) if (analysis.components or analysis.peaks) and not analysis.tms else {}


@lru_cache(maxsize=2)
def _refilter(filters: FiltersSection, sfreq: float, length: int) -> Array | None:
    if not (filters.highpass or filters.lowpass):
        return None
    try:
        return filter_matrix(filters, sfreq, length)
    except AnalysisError:  # the final analysis says why
        return None


def refiltered(rows: Array, analysis: Analysis, layout: EpochWindows, *, as_weights: bool = False) -> Array:
    """Waveforms after `refilter`; or the weights that give of plain samples what `rows` give after it."""
    if (matrix := _refilter(analysis.refilter, layout.sfreq, len(layout.times))) is None:
        return rows
    return rows @ (matrix.T if as_weights else matrix)


def tagged_frequencies(protocol: Protocol) -> list[float]:
    table = protocol.analysis and protocol.analysis.steady_state
    return list(table.frequencies or protocol.design.rates()) if table else []


def tagging_rows(protocol: Protocol, layout: EpochWindows) -> Array:
    table = protocol.analysis and protocol.analysis.steady_state
    assert table
    frequencies, window = tagged_frequencies(protocol), layout.within(table.window)
    if max(frequencies) >= layout.sfreq / 2:
        raise AnalysisError(
            f"A recording at {layout.sfreq:g} Hz cannot show a steady state at {max(frequencies):g} Hz."
        )
    rows = np.zeros((2 * len(frequencies), len(layout.times)))
    rows[:, window] = fourier_weights(layout.times[window], frequencies)
    return rows


def scatter_rows(protocol: Protocol, layout: EpochWindows) -> dict[str, Array]:
    """For the averager: of each measure, the weights over time whose scatter its error needs."""
    analysis = protocol.analysis
    assert analysis
    return ({STEADY_STATE: tagging_rows(protocol, layout)} if analysis.steady_state else {}) | {
        title: refiltered(_rows(component, layout), analysis, layout, as_weights=True)
        for title, component in asked_for(analysis).items()
    }


def _rows(component: Component, layout: EpochWindows) -> Array:
    if component.measure == "mean":
        return mean_weights(component, layout.times)[None]
    windows = filter(None, (component.window, component.swing_from))
    places = np.concatenate([np.linspace(*window, _TIMES_IN_A_WINDOW) for window in windows])
    samples = np.unique(np.abs(layout.times - places[:, None]).argmin(axis=1))
    return np.asarray(samples[:, None] == np.arange(len(layout.times)), float)


def standard_error(
    averager: Averager, analysis: Analysis, condition: str, title: str, peak: ComponentPeak, channels: Array
) -> float | None:
    """Of the waveform that has these weights on the channels. That of a peak holds its latency fixed."""
    if (component := asked_for(analysis).get(title)) is None or averager.accepted[condition] < 2:
        return None
    weights = np.ones(1)
    if component.measure == "peak":
        times = _rows(component, averager.layout) @ averager.layout.times
        weights = np.zeros(len(times))
        weights[np.abs(times - peak.latency).argmin()] += 1
        if peak.swing_from is not None:
            weights[np.abs(times - peak.swing_from).argmin()] -= 1
    return averager.standard_error(condition, title, weights, channels)


def measure_components(
    averager: Averager, analysis: Analysis, condition: str, average: Array, sources: Mapping[str, Array]
) -> Iterator[Measure]:
    """`sources` has each waveform's weights on the channels."""
    layout, names, bad = averager.layout, averager.info["ch_names"], averager.bad_channels()

    def measured(title: str, component: Component, name: str, unit: DisplayUnit, weights: Array) -> Measure:
        used = np.flatnonzero(weights)  # a bad channel may hold anything
        if name == GFP:
            field = refiltered(average[used], analysis, layout)
            peak = measure_component(component, layout.times, field.std(axis=0) * unit.scale)
            weights[used] = field_power_weights(field, peak.samples(layout.times))
        else:
            waveform = refiltered(weights[used] @ average[used], analysis, layout)
            peak = measure_component(component, layout.times, waveform * unit.scale)
        error = standard_error(averager, analysis, condition, title, peak, weights * unit.scale)
        return Measure(title, name, unit.name, peak.amplitude, peak.latency * 1e3, error)

    for title, component in asked_for(analysis).items():
        for name in component.of or (sources if analysis.sources else [GFP]):
            weights = np.zeros(len(names))
            if name in sources:
                yield measured(title, component, name, MOMENT, sources[name])
            elif name in names and name not in bad:
                weights[place := names.index(name)] = 1.0
                yield measured(title, component, name, unit_of(averager.types[place]), weights)
            elif name == GFP and (
                found := field_power_channels(averager.types, ~np.isin(names, bad), analysis.chosen_modality)
            ):
                weights[found[1]] = 1.0
                yield measured(title, component, name, UNITS[found[0]], weights)
