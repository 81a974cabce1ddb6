"""The decline of a response over time."""

from typing import NamedTuple

import numpy as np
import scipy  # its parts load when they are first used, which keeps them off the start of a session

from ..arrays import Array
from ..errors import AnalysisError

FEWEST_BINS = 4  # three unknowns, and one to spare


class Decay(NamedTuple):
    """Q(t) = final + (initial - final) exp(-t / tau), equation 4.1 of Hoechstetter 2001."""

    initial: float
    final: float
    tau: float
    determined: bool  # the curve beats a constant, and its tau is one that these times can show

    def at(self, times: Array) -> Array:
        return np.asarray(self.final + (self.initial - self.final) * np.exp(-times / self.tau))


def fit_decay(times: Array, values: Array, weights: Array) -> Decay:
    """Least squares. `final` stays on the response's side of zero, or a slow decline would overshoot it."""
    if len(times) < FEWEST_BINS:
        raise AnalysisError(f"An exponential needs {FEWEST_BINS} bins, and there are {len(times)}.")
    taus, shares = _taus(times), weights / weights.sum()
    best = int(_fits(times, values, shares, taus)[2].argmin())
    near = np.geomspace(taus[max(best - 1, 0)], taus[min(best + 1, len(taus) - 1)], 201)
    initial, final, error = _fits(times, values, shares, near)
    index = int(error.argmin())
    variance, spare = shares @ (values - shares @ values) ** 2, len(times) - 3
    beats_constant = (variance - error[index]) / 2 > scipy.stats.f.isf(0.05, 2, spare) * error[index] / spare
    determined = bool(beats_constant and 0 < best < len(taus) - 1)
    return Decay(float(initial[index]), float(final[index]), float(near[index]), determined)


class DecayScores(NamedTuple):
    """How each participant pulls on tau. At the tau of the population's mean course, the pulls cancel."""

    taus: Array
    scores: Array  # (participant, tau)
    best: int  # the tau that fits this group's mean


def decay_scores(times: Array, values: Array, weights: Array) -> DecayScores:
    """`values` are (participant, time). A score is linear in them, so it is as normal as they are."""
    taus, shares = _taus(times), weights / weights.sum()
    curves, roots = np.exp(-times / taus[:, None]), np.sqrt(shares)
    # What a change of tau does to the curve, and a change of its two levels cannot.
    columns = np.stack([np.ones_like(curves), curves, times * curves], axis=-1) * roots[:, None]
    bases, sizes = np.linalg.qr(columns)
    slopes = bases[..., 2] * np.sign(sizes[:, 2, 2:])
    best = int(_fits(times, values.mean(axis=0), shares, taus)[2].argmin())
    return DecayScores(taus, (values * roots) @ slopes.T, best)


def _taus(times: Array) -> Array:
    return np.geomspace(np.ptp(times) / len(times) / 3, 10 * times.max(), 300)


def _fits(times: Array, values: Array, shares: Array, taus: Array) -> tuple[Array, Array, Array]:
    """`initial`, `final` and the mean square error, as (..., taus). For a given tau the fit is linear."""
    curves = np.exp(-times / taus[:, None])
    level, power = (values @ shares)[..., None], (values**2 @ shares)[..., None]
    curve_level, curve_power, product = curves @ shares, curves**2 @ shares, (values * shares) @ curves.T
    drop = (product - level * curve_level) / (curve_power - curve_level**2)
    final = level - drop * curve_level
    overshoots = final * level < 0
    drop, final = np.where(overshoots, product / curve_power, drop), np.where(overshoots, 0.0, final)
    return final + drop, final, np.maximum(power - final * level - drop * product, 0)
