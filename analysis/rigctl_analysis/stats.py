"""Intervals and tests over participants. The first axis of every array is the participant."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
from mne.stats import f_mway_rm
from numpy.typing import NDArray
from scipy import linalg, ndimage, stats

from .arrays import Array
from .measures.habituation import DecayScores

FEWEST_PARTICIPANTS = 3
_TINY = 1e-9
_SEED = 0  # the same data give the same interval


class PairedTest(NamedTuple):
    difference: float
    low: float
    high: float
    t: float
    df: int
    p: float
    p_wilcoxon: float
    dz: float


class Effect(NamedTuple):
    effect: str
    f: float
    df: int
    df_error: int
    epsilon: float  # Greenhouse and Geisser's
    p: float  # corrected by it


def t_band(values: Array, confidence: float) -> Array:
    """The lower and upper bound of the mean, by Student's t."""
    half = _t_limit(len(values), confidence) * stats.sem(values)
    return np.asarray(values.mean(axis=0) + np.array([-half, half]))


def bca_band(values: Array, confidence: float, resamples: int) -> Array:
    """The same by the BCa bootstrap, which is too narrow for small groups."""
    # A draw of everyone in another order must tie with the mean. Sums of values this short are exact.
    shortened = values.astype(np.float32).astype(float)
    with warnings.catch_warnings(action="ignore"):
        found = stats.bootstrap(
            (shortened,),
            np.mean,
            n_resamples=resamples,
            batch=200,
            confidence_level=confidence,
            method="BCa",
            random_state=np.random.default_rng(_SEED),
        )
    band = np.array(found.confidence_interval)
    return np.where(np.isfinite(band), band, values.mean(axis=0))


def paired_test(first: Array, second: Array, confidence: float) -> PairedTest:
    """The paired t-test and Wilcoxon's signed-rank test, both two-tailed."""
    differences = first - second
    with warnings.catch_warnings(action="ignore"):
        test = stats.ttest_rel(first, second)
        low, high = test.confidence_interval(confidence)
        ranks = stats.wilcoxon(differences).pvalue if differences.any() else 1.0
    t, mean = float(test.statistic), float(differences.mean())
    return PairedTest(
        mean,
        float(low),
        float(high),
        t,
        int(test.df),
        float(test.pvalue),
        float(ranks),
        t / len(first) ** 0.5,
    )


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down correction. A p that is not a number counts as 1."""
    values = np.nan_to_num(p_values, nan=1.0)
    order = values.argsort()
    values[order] = np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1))
    return [min(float(p), 1.0) for p in values]


def repeated_measures(values: Array, factors: Sequence[str]) -> Iterator[Effect]:
    """`values` has an axis of two or more levels for each factor."""
    count, *levels = values.shape
    for size in range(1, len(factors) + 1):
        for chosen in itertools.combinations(range(len(factors)), size):
            with warnings.catch_warnings(action="ignore"):
                effect = ":".join(ascii_uppercase[axis] for axis in chosen)
                f = float(f_mway_rm(values.reshape(count, -1), levels, [effect])[0])
            df = math.prod(levels[axis] - 1 for axis in chosen)
            # MNE's own correction leaves the effect in the covariance, and so gives another epsilon.
            epsilon = _sphericity(values, [axis in chosen for axis in range(len(factors))])
            p = float(stats.f.sf(f, epsilon * df, epsilon * df * (count - 1)))
            yield Effect(" × ".join(factors[axis] for axis in chosen), f, df, df * (count - 1), epsilon, p)


Bounds = tuple[float | None, float | None]  # None where the data set no bound


def tau_interval(course: DecayScores, confidence: float) -> Bounds:
    """The time constants at which a t-test finds the participants' mean score to be zero, as Fieller's."""
    squares = (course.scores.mean(axis=0) / _errors(course.scores)) ** 2
    (kept,) = _region(squares, (course.best,), _t_limit(len(course.scores), confidence) ** 2)
    last = len(course.taus) - 1
    return _bounds(course.taus[kept], kept == 0, kept == last)


def tau_ratio_interval(first: DecayScores, second: DecayScores, confidence: float) -> Bounds:
    """Of the first tau over the second, in the same participants. Both scores are tested together."""
    count = len(first.scores)
    one, other = (course.scores / _errors(course.scores) for course in (first, second))
    t1, t2 = one.mean(axis=0)[:, None], other.mean(axis=0)[None]
    r = (one - t1.T).T @ (other - t2) / (count * (count - 1))
    squares = (t1**2 - 2 * r * t1 * t2 + t2**2) / np.maximum(1 - r**2, _TINY)  # Hotelling's
    # The least of them along one ratio has one degree of freedom.
    rows, columns = _region(squares, (first.best, second.best), _t_limit(count, confidence) ** 2)
    last = len(first.taus) - 1
    ratios = first.taus[rows] / second.taus[columns]
    return _bounds(ratios, (rows == 0) | (columns == last), (rows == last) | (columns == 0))


def _t_limit(count: int, confidence: float) -> float:
    return float(stats.t.isf((1 - confidence) / 2, count - 1))


def _errors(scores: Array) -> Array:
    return np.asarray(np.maximum(stats.sem(scores), _TINY * np.abs(scores).max() or 1.0))


def _region(squares: Array, estimate: tuple[int, ...], limit: float) -> tuple[NDArray[np.intp], ...]:
    """The estimate, and the nearest connected part of the grid that the test accepts, with its rim.

    A score is also zero where the fit is at its worst, so the other parts do not count.
    """
    around = np.ones((3,) * squares.ndim)
    parts, count = ndimage.label(squares <= limit, around)
    region = np.zeros(squares.shape, dtype=bool)
    if count:
        accepted = np.argwhere(parts)
        region = parts == parts[tuple(accepted[np.abs(accepted - estimate).sum(axis=1).argmin()])]
    region[estimate] = True
    return np.nonzero(ndimage.binary_dilation(region, around))


def _bounds(values: Array, open_below: NDArray[np.bool_], open_above: NDArray[np.bool_]) -> Bounds:
    return (
        None if open_below.any() else float(values.min()),
        None if open_above.any() else float(values.max()),
    )


def _sphericity(values: Array, in_effect: Sequence[bool]) -> float:
    parts = [
        linalg.helmert(levels) if is_in else np.ones((1, levels))
        for levels, is_in in zip(values.shape[1:], in_effect, strict=True)
    ]
    scores = values.reshape(len(values), -1) @ functools.reduce(np.kron, parts).T
    covariance = np.atleast_2d(np.cov(scores.T))
    squares = float((covariance**2).sum())
    return float(np.trace(covariance) ** 2 / (len(covariance) * squares)) if squares else 1.0
