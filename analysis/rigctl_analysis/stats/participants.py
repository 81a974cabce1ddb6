"""Intervals and tests. The first axis of every array is the participant."""

import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.multitest import multipletests

from ..arrays import Array
from ..measures.habituation import decay_times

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
    with warnings.catch_warnings(action="ignore"):
        found = stats.bootstrap(
            (values,),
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
    """Two-tailed."""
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
    if not p_values:
        return []
    return [float(p) for p in multipletests(np.nan_to_num(p_values, nan=1.0), method="holm")[1]]


def repeated_measures(values: Array, factors: Sequence[str]) -> Iterator[Effect]:
    """`values` has an axis of two or more levels for each factor."""
    cells = np.indices(values.shape).reshape(values.ndim, -1)
    frame = pd.DataFrame(dict(zip(("participant", *factors), cells, strict=True)) | {"value": values.ravel()})
    with warnings.catch_warnings(action="ignore"):
        table = AnovaRM(frame, "value", "participant", list(factors)).fit().anova_table
    for size in range(1, len(factors) + 1):
        for chosen in itertools.combinations(factors, size):
            f, df, df_error, _ = table.loc[":".join(chosen)]
            epsilon = _sphericity(values, [factor in chosen for factor in factors])
            p = float(stats.f.sf(f, epsilon * df, epsilon * df_error))
            yield Effect(" × ".join(chosen), float(f), round(df), round(df_error), epsilon, p)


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
