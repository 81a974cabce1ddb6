"""Where a component lies in a waveform, and how large it is there."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from rigctl.protocol.analysis.averaging import Analysis
from rigctl.protocol.analysis.comparisons import Component
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.measures import spline_peak

from ..methods.steps import POLARITIES


class PeakTime(NamedTuple):
    latency: float
    swing_from: float | None
    is_peak: bool  # or else the waveform does not turn within the window, and this is its edge

    def amplitude(self, times: Array, waveform: Array) -> float:
        spline = CubicSpline(times, waveform)
        return float(spline(self.latency) - (0 if self.swing_from is None else spline(self.swing_from)))


def components_of(analysis: Analysis) -> dict[str, Component]:
    """The protocol's components, else its peaks, else the largest peak of the dipole window."""
    peaks = {
        name: Component.model_construct(window=peak.window, of=(peak.of,), polarity=peak.polarity)
        for name, peak in analysis.peaks.items()
        if peak.of != "virtual"
    }
    after_stimulus = (0.0, analysis.epoch[1]) if analysis.epoch[0] < 0 < analysis.epoch[1] else analysis.epoch
    largest = Component.model_construct(window=analysis.dipole or after_stimulus)
    return analysis.components or peaks or {"peak": largest}


def peak_time(component: Component, times: Array, waveform: Array) -> PeakTime:
    start, stop = component.window
    edges = np.interp([start, stop], times, waveform)
    inside = np.append(waveform[(times >= start) & (times <= stop)], edges)
    sign = POLARITIES.get(component.polarity, 1 if inside.max() >= -inside.min() else -1)
    latency, is_peak = _extreme(times, waveform, component.window, sign)
    before = _extreme(times, waveform, component.swing_from, -sign)[0] if component.swing_from else None
    return PeakTime(latency, before, is_peak)


def _extreme(times: Array, waveform: Array, window: tuple[float, float], sign: int) -> tuple[float, bool]:
    try:
        return spline_peak(times, waveform, window, sign).latency, True
    except AnalysisError:
        # Leaving it out would drop the small responses, and so inflate the group's mean.
        return window[int(np.argmax(sign * np.interp(window, times, waveform)))], False
