"""The latency and size of a peak, between samples. `sign` is 1, -1, or None for the larger of the two."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.special import ndtr

from ..arrays import Array, Window
from ..errors import AnalysisError
from ..inverse.windows import samples_in

FEWEST_SAMPLES = 6  # for the four unknowns of a skewed Gaussian
MOST_SKEW = 20.0


class Peak(NamedTuple):
    latency: float
    amplitude: float


def spline_peak(times: Array, values: Array, window: Window, sign: int | None = None) -> Peak:
    """The largest turning point of a cubic spline through the samples (Hoechstetter 2001, 3.2.3)."""
    samples_in(times, window)
    spline = CubicSpline(times, values)
    turns = spline.derivative().roots(extrapolate=False)
    turns = turns[(turns >= window[0]) & (turns <= window[1])]
    heights = spline(turns)
    signs = np.sign(heights) if sign is None else sign
    scores = np.where(signs * spline(turns, 2) < 0, signs * heights, -np.inf)
    if not np.isfinite(scores).any():
        raise _no_peak(window)
    return Peak(float(turns[scores.argmax()]), float(heights[scores.argmax()]))


def skewed_gaussian_peak(times: Array, values: Array, window: Window, sign: int | None = None) -> Peak:
    """The top of the skewed Gaussian that best fits the window (Aalto thesis, 3.5).

    Its location parameter is not the latency: the more skewed the curve, the further that lies from the top.
    """
    within = samples_in(times, window)
    times, values = times[within], values[within]
    if len(times) < FEWEST_SAMPLES:
        raise AnalysisError(f"A skewed Gaussian needs {FEWEST_SAMPLES} samples. Widen the window.")
    top = int((np.abs(values) if sign is None else sign * values).argmax())
    if values[top] * (sign or values[top]) <= 0:
        raise _no_peak(window)
    phase, scaled = np.linspace(0, 1, len(times)), values / values[top]

    def curve(unknowns: Array, at: Array) -> Array:
        size, location, width, skew = unknowns
        z = (at - location) / width
        return np.asarray(size * np.exp(-(z**2) / 2) * ndtr(skew * z))

    bounds = (0, -1, 0.01, -MOST_SKEW), (np.inf, 2, 10, MOST_SKEW)
    # At zero skew, skewing and shifting look alike, so the fit starts once on either side.
    fits = (
        least_squares(lambda x: curve(x, phase) - scaled, (1.5, phase[top], 0.25, skew), bounds=bounds)
        for skew in (-1, 1)
    )
    fine = np.linspace(0, 1, 4001)
    fitted = curve(min(fits, key=lambda fit: fit.cost).x, fine)
    if fitted.argmax() in (0, len(fine) - 1):
        raise _no_peak(window)
    return Peak(float(np.interp(fine[fitted.argmax()], phase, times)), float(fitted.max() * values[top]))


def _no_peak(window: Window) -> AnalysisError:
    return AnalysisError(
        f"The waveform has no such peak from {window[0] * 1e3:.4g} to {window[1] * 1e3:.4g} ms. "
        "Widen the window."
    )
