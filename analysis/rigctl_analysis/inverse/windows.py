"""The part of the data that a fit sees."""

import numpy as np
from scipy.signal import butter, find_peaks, sosfilt

from ..arrays import Array, Window
from ..errors import AnalysisError

ROUNDING = 1e-7  # s; files keep the first time in single precision


def samples_in(times: Array, window: Window) -> slice:
    """The samples within `window`, ends included; or the nearest one, if it falls between two."""
    start, end = window
    period = float(np.diff(times).max(initial=0.0)) + ROUNDING
    if not times[0] - period <= start <= end <= times[-1] + period:
        raise AnalysisError(
            f"The window {start * 1e3:g} to {end * 1e3:g} ms does not lie within the average, "
            f"{times[0] * 1e3:.4g} to {times[-1] * 1e3:.4g} ms. Change the window, or lengthen the epoch."
        )
    first, stop = np.searchsorted(times, (start - ROUNDING, end + ROUNDING)).tolist()
    if first == stop:
        first = int(np.abs(times - (start + end) / 2).argmin())
    return slice(first, max(stop, first + 1))


def whitened_gfp(samples: Array) -> Array:
    """The global field power of whitened (samples, rank), in which all kinds of sensor weigh alike."""
    return np.asarray(np.sqrt((samples**2).mean(axis=1)))


def highest_peak(values: Array, within: slice) -> int:
    """The highest local maximum. An end that only rises towards the next peak counts if there is none."""
    peaks = find_peaks(values)[0]
    inside = peaks[(peaks >= within.start) & (peaks < within.stop)]
    return int(inside[values[inside].argmax()] if len(inside) else within.start + values[within].argmax())


def narrowed(power: Array, within: slice, to: str | None) -> slice:
    """The "peak" of the field power, or the "lobe" between its lowest points before and after the peak."""
    if to is None:
        return within
    peak = highest_peak(power, within)
    if to == "peak":
        return slice(peak, peak + 1)
    first = within.start + int(power[within.start : peak + 1].argmin())
    return slice(first, peak + int(power[peak : within.stop].argmin()) + 1)


def without_drift(data: Array, times: Array, cutoff: float) -> Array:
    """A first-order high-pass, run forward: it changes no source's field, and brings none into view early."""
    sfreq = (len(times) - 1) / (times[-1] - times[0]) if len(times) > 1 else 0.0
    if not 0 < cutoff < sfreq / 2:
        raise AnalysisError(
            f"A step's highpass of {cutoff:g} Hz is not below half the sampling rate. Lower it."
        )
    return np.asarray(sosfilt(butter(1, cutoff, "highpass", fs=sfreq, output="sos"), data))
