"""Measures peaks: those that a protocol names in each condition, and the components of comparisons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np
from scipy.interpolate import CubicSpline

from rigctl.protocol.analysis.averaging import Analysis
from rigctl.protocol.analysis.comparisons import Component
from rigctl.protocol.analysis.methods import PeakSection
from rigctl.protocol.reading.spelling import nearest
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.inverse import Window
from rigctl_analysis.measures import Peak, global_field_power, skewed_gaussian_peak, spline_peak

from ..figures.channels import UNITS, unit_of
from .interface import ConditionData, MethodOutput, NamedPeak, UnitWaveform

GFP = "gfp"
_FINDERS = {"spline": spline_peak, "skewed-gaussian": skewed_gaussian_peak}
_SIGNS: dict[str | None, int] = {"positive": 1, "negative": -1}


@dataclass(frozen=True)
class NamedPeaks(MethodOutput):
    measured: list[NamedPeak]

    def peaks(self) -> list[NamedPeak]:
        return self.measured


def run(sections: Mapping[str, PeakSection], data: ConditionData) -> NamedPeaks | None:
    measured = []
    for name, section in sections.items():
        with data.attempt(f"peak {name}"):
            if waveform := _waveform(section.of, data):
                peak = _measure(section, data.evoked.times, waveform.values)
                measured.append(NamedPeak(name, section.of, section.method, peak, waveform.unit))
    return NamedPeaks(measured) if measured else None


def _measure(section: PeakSection, times: Array, waveform: Array) -> Peak:
    return _FINDERS[section.method](times, waveform, section.window, _SIGNS.get(section.polarity))


def _waveform(name: str, data: ConditionData) -> UnitWaveform | None:
    if name == GFP:
        kind, power = global_field_power(data.evoked, data.methods.chosen_modality)
        return UnitWaveform(power, UNITS[kind])
    for output in data.found.outputs.values():
        if waveform := output.waveforms().get(name):
            return waveform
    if data.found.fit:
        data.found.fit.require_not_withheld(name)
    if name not in data.methods.waveforms():
        return _channel(name, data.evoked)
    if data.found.fit and name != "virtual":
        raise AnalysisError(f"MEG sees two axes of a regional source, so there is no {name}.")
    return None


def _channel(name: str, evoked: mne.Evoked) -> UnitWaveform:
    if name not in evoked.ch_names:
        raise AnalysisError(f'There is no source or channel "{name}". {nearest(name, evoked.ch_names)}')
    if name in evoked.info["bads"]:
        raise AnalysisError(f"{name} is a bad channel.")
    index = evoked.ch_names.index(name)
    return UnitWaveform(evoked.data[index], unit_of(evoked.get_channel_types()[index]))


class _PeakAsComponent(Component):
    peak: PeakSection


class ComponentPeak(NamedTuple):
    latency: float
    amplitude: float
    swing_from: float | None
    is_peak: bool  # or else the waveform has no peak within the window, and this is its edge
    mean_of: Component | None = None  # if the amplitude is a mean

    def samples(self, times: Array) -> slice:
        """Those at which it is read."""
        nearest = int(np.abs(times - self.latency).argmin())
        return _mean_samples(times, self.mean_of.window) if self.mean_of else slice(nearest, nearest + 1)

    def read(self, times: Array, other: Array) -> float:
        """The amplitude of another waveform at this peak's times."""
        if self.mean_of:
            return float(mean_weights(self.mean_of, times) @ other)
        spline = CubicSpline(times, other)
        return float(spline(self.latency) - (0 if self.swing_from is None else spline(self.swing_from)))


def components_of(analysis: Analysis) -> dict[str, Component]:
    """The protocol's components, else its peaks, else the largest peak of the dipole window."""
    peaks: dict[str, Component] = {
        name: _PeakAsComponent.model_construct(
            window=peak.window, of=(peak.of,), polarity=peak.polarity, peak=peak
        )
        for name, peak in analysis.peaks.items()
        if peak.of != "virtual"
    }
    after_stimulus = (0.0, analysis.epoch[1]) if analysis.epoch[0] < 0 < analysis.epoch[1] else analysis.epoch
    largest = Component.model_construct(window=analysis.dipole or after_stimulus)
    return analysis.components or peaks or {"peak": largest}


def _mean_samples(times: Array, window: Window) -> slice:
    """Those of MNE's `compute_sme`: with the one at the start, and without that at the end."""
    sfreq = round((len(times) - 1) / (times[-1] - times[0]), 9)
    first, stop = ((np.array(window) - times[0]) * sfreq).astype(int).clip(0, len(times) - 1).tolist()
    return slice(first, max(stop, first + 1))


def mean_weights(component: Component, times: Array) -> Array:
    weights = np.zeros(len(times))
    for window, sign in ((component.window, 1), (component.swing_from, -1)):
        if window:
            samples = _mean_samples(times, window)
            weights[samples] += sign / (samples.stop - samples.start)
    return weights


def _mean(component: Component, times: Array, waveform: Array) -> ComponentPeak:
    """Its latency halves the area on the side of its polarity (Luck 2014)."""
    amplitude, samples = (
        float(mean_weights(component, times) @ waveform),
        _mean_samples(times, component.window),
    )
    heights = (waveform[samples] * _SIGNS.get(component.polarity, 1 if amplitude >= 0 else -1)).clip(0)
    heights = heights if heights.any() else np.ones(len(heights))
    latency = np.interp(heights.sum() / 2, heights.cumsum() - heights / 2, times[samples])
    return ComponentPeak(float(latency), amplitude, None, True, component)


def measure_component(component: Component, times: Array, waveform: Array) -> ComponentPeak:
    if component.measure == "mean":
        return _mean(component, times, waveform)
    start, stop = component.window
    edges = np.interp([start, stop], times, waveform)
    inside = np.append(waveform[(times >= start) & (times <= stop)], edges)
    sign = _SIGNS.get(component.polarity, 1 if inside.max() >= -inside.min() else -1)

    def extreme(window: Window, sign: int) -> tuple[Peak, bool]:
        try:
            if isinstance(component, _PeakAsComponent):
                return _measure(component.peak, times, waveform), True
            return spline_peak(times, waveform, window, sign), True
        except AnalysisError:
            # Leaving it out would drop the small responses, and so inflate the group's mean.
            edge = window[int(np.argmax(sign * np.interp(window, times, waveform)))]
            return Peak(edge, float(CubicSpline(times, waveform)(edge))), False

    peak, is_peak = extreme(component.window, sign)
    if not component.swing_from:
        return ComponentPeak(peak.latency, peak.amplitude, None, is_peak)
    before = extreme(component.swing_from, -sign)[0]
    return ComponentPeak(peak.latency, peak.amplitude - before.amplitude, before.latency, is_peak)
