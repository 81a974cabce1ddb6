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
from scipy import linalg, stats

from .arrays import Array
from .measures.habituation import decay_times

FEWEST_PARTICIPANTS = 3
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


def bca_band(values: Array, confidence: float, resamples: int) -> Array:
    """The lower and upper bound of the mean. Where all participants agree, both are that value."""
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


def resampled_decay_times(times: Array, values: Array, weights: Array, resamples: int) -> Array:
    """The tau of the mean over drawn participants. The draws depend only on their number, so they pair."""
    draws = np.random.default_rng(_SEED).integers(len(values), size=(resamples, len(values)))
    return decay_times(times, values[draws].mean(axis=1), weights)


def _sphericity(values: Array, in_effect: Sequence[bool]) -> float:
    parts = [
        linalg.helmert(levels) if is_in else np.ones((1, levels))
        for levels, is_in in zip(values.shape[1:], in_effect, strict=True)
    ]
    scores = values.reshape(len(values), -1) @ functools.reduce(np.kron, parts).T
    covariance = np.atleast_2d(np.cov(scores.T))
    squares = float((covariance**2).sum())
    return float(np.trace(covariance) ** 2 / (len(covariance) * squares)) if squares else 1.0
