"""The second response of a pair beside the first, once the first has been taken out of it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import optimize

from rigctl.protocol.analysis.paradigms import ALONE, second_of
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import EpochWindows
from rigctl_analysis.measures import field_power_channels

from ..averaging import AveragingRun
from ..components import asked_for, refiltered
from ..figures.channels import UNITS, unit_of
from ..methods.peaks import GFP, measure_component
from ..results import Condition

Waveforms = Mapping[str, Mapping[str, Array]]  # by condition and name
_FEWEST_DELAYS = 3
_CLEAR = 2.0  # standard errors of the first response, below which a ratio would be a quotient of noise


def without_first(second: Array, alone: Array, delay: float, layout: EpochWindows) -> Array:
    """Over the last axis. Beyond its epoch the first response is taken to be over."""
    tail, shifted = alone[..., round(delay * layout.sfreq) :], np.zeros(alone.shape)
    shifted[..., : tail.shape[-1]] = tail
    if layout.baseline:
        shifted -= shifted[..., layout.baseline].mean(axis=-1, keepdims=True)
    return second - shifted


def pair_rows(current: AveragingRun, conditions: Mapping[str, Condition], sources: Waveforms) -> Rows:
    """`sources` are the waveforms of a common source model, in the units of the components."""
    protocol, layout = current.job.protocol, current.averager.layout
    analysis, alone = protocol.analysis, conditions.get(ALONE)
    if not (analysis and analysis.pairs and alone and alone.average is not None):
        return []
    delays = {pair: protocol.design.delay_of(pair) for pair in analysis.pairs.sequences}
    seconds = {p: own for p in delays if (own := conditions.get(second_of(p))) and own.average is not None}
    rows = []
    for title, name, unit, _, _, error in alone.components if seconds else ():
        first, later = _at_sensors(current, alone.average, name), {}
        for pair, second in seconds.items():
            assert second.average is not None
            if first is not None:
                corrected = without_first(second.average, alone.average, delays[pair], layout)
                later[pair] = _at_sensors(current, corrected, name)
            elif all(name in sources.get(each, {}) for each in (ALONE, second.name)):
                later[pair] = without_first(
                    sources[second.name][name], sources[ALONE][name], delays[pair], layout
                )
        if not (known := {pair: own for pair, own in later.items() if own is not None}):
            continue
        first = sources[ALONE][name] if first is None else first
        # A peak favours the noise of the waveform in which it is sought, so it is sought in all trials alike.
        trials = [alone.accepted, *(seconds[pair].accepted for pair in known)]
        component = asked_for(analysis)[title]
        peak = measure_component(component, layout.times, np.average([first, *known.values()], 0, trials))
        for pair, waveform in known.items():
            one, other = (peak.read(layout.times, each) for each in (first, waveform))
            spread = next(
                (m.standard_error for m in seconds[pair].components if m[:2] == (title, name)), None
            )
            overlaps = component.window[0] + delays[pair] < layout.times[-1]
            labels = {"sequence": pair, "delay_ms": delays[pair] * 1e3, "component": title, "waveform": name}
            sizes = {"unit": unit, "trials": seconds[pair].accepted, "first": one, "second": other}
            rows.append(labels | sizes | _ratio(one, other, error, spread, overlaps=bool(overlaps)))
    return rows


def _ratio(
    first: float, second: float, first_error: float | None, second_error: float | None, *, overlaps: bool
) -> dict[str, float | None]:
    """Where the two overlap, the first's noise is in the second too."""
    if not (first_error and second_error and abs(first) > _CLEAR * first_error):
        return {"ratio": None, "standard_error": None}
    error = np.hypot(second_error, first_error * np.hypot(second / first, overlaps))
    return {"ratio": second / first, "standard_error": float(error / abs(first))}


def _at_sensors(current: AveragingRun, average: Array, name: str) -> Array | None:
    averager, analysis = current.averager, current.job.protocol.analysis
    assert analysis
    names = averager.info["ch_names"]
    if name in names:
        place = names.index(name)
        return refiltered(average[place], analysis, averager.layout) * unit_of(averager.types[place]).scale
    good = ~np.isin(names, averager.bad_channels())
    if name == GFP and (found := field_power_channels(averager.types, good, analysis.chosen_modality)):
        return np.asarray(
            refiltered(average[found[1]], analysis, averager.layout).std(axis=0) * UNITS[found[0]].scale
        )
    return None


def recovered(delays: Array, depth: float, tau: float) -> Array:
    return np.asarray(1 - depth * np.exp(-delays / tau))


def recovery_rows(pairs: Rows) -> Iterator[dict[str, Any]]:
    """The curve through each component's ratios, where they show a suppression that wears off."""
    known = [row for row in pairs if row["standard_error"]]
    for (component, waveform), rows in grouped(known, "component", "waveform").items():
        delays, ratios, errors = (
            np.array([r[key] for r in rows]) for key in ("delay_ms", "ratio", "standard_error")
        )
        if len(set(delays)) < _FEWEST_DELAYS:
            continue
        try:
            found, covariance = optimize.curve_fit(
                recovered, delays, ratios, (0.5, np.median(delays)), errors, True, bounds=(1e-6, np.inf)
            )
        except RuntimeError:
            continue
        if (found > (spreads := np.sqrt(np.diag(covariance))) * (_CLEAR, 1)).all():
            yield {
                "component": component,
                "waveform": waveform,
                "depth": float(found[0]),
                "tau_ms": float(found[1]),
                "tau_standard_error_ms": float(spreads[1]),
            }
