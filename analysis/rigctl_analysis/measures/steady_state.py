"""The response that follows a train, at its rate."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array

_NEIGHBOURS = 6  # frequency bins on each side


def _design(times: Array, frequencies: Sequence[float]) -> Array:
    phases = 2 * np.pi * np.outer(times, frequencies)
    waves = np.stack([np.cos(phases), -np.sin(phases)], axis=-1).reshape(len(times), -1)
    return np.column_stack([waves, np.vander(times - times.mean(), 2)])


def fourier_weights(times: Array, frequencies: Sequence[float]) -> Array:
    """Two rows for each frequency, which give A cos φ and A sin φ of A cos(2πft + φ).

    All are fitted together with a straight line, so the window need not hold whole cycles.
    """
    return np.asarray(np.linalg.pinv(_design(times, frequencies))[:-2])


def neighbouring_power(data: Array, times: Array, frequencies: Sequence[float], frequency: float) -> Array:
    """Of each row, the mean squared amplitude in the bins beside `frequency`, the tagged ones taken out."""
    design, spacing = _design(times, frequencies), 1 / (len(times) * (times[1] - times[0]))
    rest = data - (data @ np.linalg.pinv(design).T) @ design.T
    beside = frequency + spacing * np.array([n for n in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if n])
    harmonics = np.outer(frequencies, np.arange(1, 5)).ravel()
    beside = beside[np.abs(beside[:, None] - harmonics).min(axis=1) > 0.9 * spacing]
    amplitudes = rest @ np.exp(-2j * np.pi * np.outer(times, beside)) * 2 / len(times)
    return np.asarray((np.abs(amplitudes) ** 2).mean(axis=-1))
