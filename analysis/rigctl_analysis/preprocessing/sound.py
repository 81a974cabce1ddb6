"""SOUND: a channel's noise is what a minimum-norm estimate from all the others fails to predict of it."""

import numpy as np
from scipy.linalg import null_space

from ..arrays import Array

MOST_ROUNDS = 50
SETTLED = 0.01  # the largest relative change of a channel's noise
QUIETEST = 0.01  # of the median noise: no channel is trusted without limit


def sound(data: Array, brain: Array, removed: Array, regularisation: float) -> tuple[Array, Array]:
    """The filter for (channels, samples), and each channel's noise as a root mean square.

    The patterns `removed`, the reference among them, count as unknown. So no channel has to serve as the
    reference, and the noise of one does not leak into the others.
    """
    kept = null_space(removed.T)

    def precision(noise: Array) -> Array:
        size = regularisation * np.mean(brain.diagonal() / noise**2)
        return np.asarray(kept @ np.linalg.solve(kept.T @ (brain + size * np.diag(noise**2)) @ kept, kept.T))

    noise = np.ones(len(data))
    for _ in range(MOST_ROUNDS):
        inverse = precision(noise)
        # Each row's error of prediction from the other rows, without a fit for each.
        errors = np.sqrt(np.mean((inverse @ data) ** 2, axis=1)) / inverse.diagonal()
        previous, noise = noise, np.maximum(errors, QUIETEST * np.median(errors))
        if np.abs(noise / previous - 1).max() < SETTLED:
            break
    return brain @ precision(noise), noise
