"""Weighted sums of averages."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array


def weighted_sum(weights: Mapping[str, float], parts: Mapping[str, Array]) -> NDArray[np.float64]:
    return np.asarray(sum(weight * parts[name] for name, weight in weights.items()))


def effective_trials(weights: Mapping[str, float], trials: Mapping[str, float]) -> float:
    """An average of this many trials has as much noise as the weighted sum."""
    return 1 / sum(weight**2 / trials[name] for name, weight in weights.items())
