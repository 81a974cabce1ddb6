"""What one channel's trials have in common, over time and frequency (Papadelis et al.).

Trials are (trials, samples). `length` is that of the moving window in samples; it shortens at the ends.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..arrays import Array
from ..errors import AnalysisError


class Spectrogram(NamedTuple):
    frequencies: Array
    power: Array  # (frequencies, samples), a density: the signal's unit squared per hertz


def trial_snr(trials: Array, length: int) -> Array:
    """The power that repeats from trial to trial, over the power that does not."""
    _check(trials)
    noise = _moving_sum(trials.var(axis=0, ddof=1), length)
    repeating = _moving_sum(trials.mean(axis=0) ** 2, length) - noise / len(trials)
    return np.asarray(repeating / np.where(noise > 0, noise, np.nan))


def synchronisation(trials: Array, length: int) -> Array:
    """The mean cosine between the windows of two trials: 1 if all have one shape, 0 if they share nothing."""
    _check(trials)
    count = len(trials)
    padded = np.pad(trials, ((0, 0), (length // 2, (length - 1) // 2)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)
    sizes = np.sqrt(_moving_sum(trials**2, length))
    summed = np.einsum("nt,ntp->tp", 1 / np.where(sizes > 0, sizes, np.inf), windows)
    return np.asarray(((summed**2).sum(axis=1) - (sizes > 0).sum(axis=0)) / (count * (count - 1)))


def spectrogram(values: Array, sfreq: float, length: int) -> Spectrogram:
    """The squared short-time Fourier transform under a Hamming window, centred on every sample."""
    if not 4 <= length <= len(values):
        raise AnalysisError(
            f"A spectrogram's window of {length} samples is not between 4 and the epoch's {len(values)}. "
            "Change its length."
        )
    transform = signal.ShortTimeFFT(
        signal.windows.hamming(length), 1, sfreq, fft_mode="onesided2X", mfft=8 * length, scale_to="psd"
    )
    return Spectrogram(transform.f, transform.spectrogram(values, p0=0, p1=len(values)))


def _moving_sum(values: Array, length: int) -> Array:
    return np.asarray(ndimage.correlate1d(values, np.ones(length), mode="constant"))


def _check(trials: Array) -> None:
    if len(trials) < 2:
        raise AnalysisError("Trials can be compared only if there are two. Accept more of them.")
