"""SSP-SIR: projects out the muscles' patterns, then restores the brain's share through a source estimate."""

import numpy as np
from scipy.signal import butter, sosfiltfilt

from ..arrays import Array
from ..errors import AnalysisError

MUSCLE_BAND = 100.0  # Hz; above it, the brain adds next to nothing
EXPLAINED = 0.9  # of the power in that band
MOST_COMPONENTS = 5  # when their number is not given
WEAKEST = 1e-6  # of the brain's strongest pattern: the source estimate leaves out weaker ones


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
    muscles = patterns[:, : components or min(enough, MOST_COMPONENTS)]
    projector = np.eye(len(data)) - muscles @ muscles.T
    inverse = np.linalg.pinv(projector @ brain @ projector, rtol=WEAKEST, hermitian=True)
    return brain @ inverse @ projector, muscles.shape[1]
