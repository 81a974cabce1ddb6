"""Spatial filters for TMS-evoked EEG, and the head as seen through them.

SOUND takes a channel's noise to be what a minimum-norm estimate from all the others fails to predict of it.
SSP-SIR projects out the muscles' patterns, then restores the brain's share through a source estimate.
"""

from copy import copy

import numpy as np
from scipy.linalg import null_space
from scipy.signal import butter, sosfiltfilt

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.model import LeadFields
from ..inverse.whitened_forward import WhitenedForward

_SPACING = 0.012


def brain_covariance(space: WhitenedForward) -> Array:
    """Between `space.picks`, of independent sources all over the brain. Its mean variance is 1."""
    leads = space.channel_leads(space.lattice(_SPACING)).reshape(-1, len(space.picks))
    covariance = leads.T @ leads
    return np.asarray(covariance / covariance.diagonal().mean())


def filtered_head(head: LeadFields, picks: list[int], matrix: Array) -> LeadFields:
    """A head whose fields pass through the filter that the data did, so that the filter biases no source."""
    filtered = copy(head)
    filtered.picks, filtered.mixing = picks, matrix @ head.mixing[np.isin(head.picks, picks)]
    return filtered


MOST_ROUNDS = 50
_SETTLED = 0.01  # the largest relative change of a channel's noise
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
        if np.abs(noise / previous - 1).max() < _SETTLED:
            break
    return brain @ precision(noise), noise


MUSCLE_BAND = 100.0  # Hz; above it, the brain adds next to nothing
EXPLAINED = 0.9  # of the power in that band
_MOST_COMPONENTS = 5  # when their number is not given
_WEAKEST = 1e-6  # of the brain's strongest pattern: the source estimate leaves out weaker ones


def ssp_sir(
    data: Array, sfreq: float, within: slice, brain: Array, components: int | None
) -> tuple[Array, int]:
    """The filter for (channels, samples), whose muscles twitch `within`, and how many patterns it removes."""
    if sfreq < 4 * MUSCLE_BAND:
        raise AnalysisError(
            f"SSP-SIR finds the muscles above {MUSCLE_BAND:g} Hz, and {sfreq:g} samples a second are too few "
            f"for that. Record at {4 * MUSCLE_BAND:g} or more."
        )
    fast = sosfiltfilt(butter(2, MUSCLE_BAND, "highpass", fs=sfreq, output="sos"), data)[:, within]
    patterns, sizes, _ = np.linalg.svd(fast, full_matrices=False)
    enough = int(np.searchsorted(np.cumsum(sizes**2), EXPLAINED * (sizes**2).sum())) + 1
    muscles = patterns[:, : components or min(enough, _MOST_COMPONENTS)]
    projector = np.eye(len(data)) - muscles @ muscles.T
    inverse = np.linalg.pinv(projector @ brain @ projector, rtol=_WEAKEST, hermitian=True)
    return brain @ inverse @ projector, muscles.shape[1]
