"""Spatial filters for TMS-evoked EEG, and the head as seen through them.

SOUND takes a channel's noise to be what a minimum-norm estimate from all the others fails to predict of it.
SSP-SIR projects out the muscles' patterns, then restores the brain's share through a source estimate.
The decay of charged electrodes is known by its pattern, which is rougher than any that the brain makes.
"""

from copy import copy

import numpy as np
from scipy.linalg import null_space, orth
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


def muscle_patterns(data: Array, sfreq: float, within: slice, components: int | None) -> Array:
    """As (channels, patterns), of the muscles that twitch `within` these (channels, samples)."""
    if sfreq < 4 * MUSCLE_BAND:
        raise AnalysisError(
            f"SSP-SIR finds the muscles above {MUSCLE_BAND:g} Hz, and {sfreq:g} samples a second are too few "
            f"for that. Record at {4 * MUSCLE_BAND:g} or more."
        )
    fast = sosfiltfilt(butter(2, MUSCLE_BAND, "highpass", fs=sfreq, output="sos"), data)[:, within]
    patterns, sizes, _ = np.linalg.svd(fast, full_matrices=False)
    enough = int(np.searchsorted(np.cumsum(sizes**2), EXPLAINED * (sizes**2).sum())) + 1
    return np.asarray(patterns[:, : components or min(enough, _MOST_COMPONENTS)])


def ssp_sir(patterns: Array, brain: Array) -> Array:
    """The filter that removes these orthonormal (channels, patterns), and restores the brain's share."""
    projector = np.eye(len(patterns)) - patterns @ patterns.T
    inverse = np.linalg.pinv(projector @ brain @ projector, rtol=_WEAKEST, hermitian=True)
    return np.asarray(brain @ inverse @ projector)


MOST_DECAYS = 3  # electrodes discharge at different rates
_ROUGHEST = 1e-3  # of the brain's mean variance: a pattern of which it makes less counts as not its own
_LEAST_ROUGH = 0.3
_EXPONENTIAL = 0.95  # a correlation
_ABOVE_NOISE = 3.0  # times the first course that is too weak to count


def decay_patterns(data: Array, brain: Array, removed: Array) -> Array:
    """As (channels, patterns), of the decays in these (channels, samples). There may be none.

    A decay's time course shows in the patterns that the brain hardly makes. Its own pattern is what follows
    that course at each electrode, less what sources explain of it. The patterns `removed` count as unknown.
    """
    kept = null_space(removed.T)
    if min(kept.shape[1], data.shape[1]) <= 2 * MOST_DECAYS:
        raise AnalysisError("Too few electrodes or samples show the decay. Lengthen tms.decay.window.")
    expected = np.linalg.cholesky(kept.T @ brain @ kept + _ROUGHEST * np.eye(kept.shape[1]))
    _, sizes, courses = np.linalg.svd(np.linalg.solve(expected, kept.T @ data), full_matrices=False)
    patterns = np.empty((len(data), 0))
    if not _dies_away(courses[0]):  # then it is the response, or a noisy electrode
        return patterns
    for course in courses[sizes > _ABOVE_NOISE * sizes[MOST_DECAYS]]:
        whole, unknown = data @ course[:, None], joined(removed, patterns)
        if _roughness(whole, brain, unknown) > _LEAST_ROUGH:
            rough = whole - sound(whole, brain, unknown, _ROUGHEST)[0] @ whole
            patterns = np.hstack([patterns, rough / np.linalg.norm(rough)])
    return patterns


def _roughness(pattern: Array, brain: Array, removed: Array) -> float:
    """Its part in the half of all patterns that the brain makes least of. Chance gives 0.7 on any cap."""
    kept = null_space(removed.T)
    parts = (kept @ np.linalg.eigh(kept.T @ brain @ kept)[1]).T @ pattern
    return float(np.linalg.norm(parts[: len(parts) // 2]) / np.linalg.norm(parts))


def _dies_away(course: Array) -> bool:
    """Whether it is an exponential towards some level, which a high-pass may have put beyond zero."""
    curves = np.exp(-np.outer(np.geomspace(0.3, 50, 40), np.linspace(0, 1, len(course))))
    return bool(np.abs(np.corrcoef(course, curves)[0, 1:]).max() > _EXPONENTIAL)


def joined(*patterns: Array) -> Array:
    """Orthonormal columns that span them all."""
    return np.asarray(orth(np.hstack(patterns)))
