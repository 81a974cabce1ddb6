"""Which channels of an epoch break which limit."""

from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from .settings import Settings

# In the order in which they are blamed.
REASONS = ("not finite", "amplitude", "step", "flat")


class Inspection(NamedTuple):
    broken: NDArray[np.bool_]  # (reason, channel)
    excess: NDArray[np.float64]  # the larger of amplitude and step, in limits
    spread: NDArray[np.float64]  # standard deviation


class Inspector:
    def __init__(self, settings: Settings, types: list[str], sensors: NDArray[np.bool_]) -> None:
        self._amplitude = np.array([settings.amplitude.get(kind, np.inf) for kind in types])
        self._step = np.array([settings.step.get(kind, np.inf) for kind in types])
        self._flat = np.array([settings.flat.get(kind, 0.0) for kind in types])
        self._sensors = sensors

    def __call__(self, padded: NDArray[np.float64], epoch: slice, baseline: slice | None) -> Inspection:
        """Values that are not finite are then set to zero in place, so that they cannot poison a sum."""
        data = padded[epoch]
        low, high, step, spread = _measure(data)
        level = data[baseline].mean(axis=0) if baseline else 0.0
        amplitude = np.maximum(high - level, level - low) / self._amplitude
        step /= self._step
        finite = np.isfinite(spread + padded[: epoch.start].sum(axis=0) + padded[epoch.stop :].sum(axis=0))
        padded[:, ~finite] = 0.0
        broken = np.array([~finite & self._sensors, amplitude > 1, step > 1, high - low < self._flat])
        return Inspection(broken, np.nan_to_num(np.maximum(amplitude, step)), np.where(finite, spread, 0.0))


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _measure(data: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    n_times, n_channels = data.shape
    low, high = data[0].copy(), data[0].copy()
    step, total, squares = np.zeros(n_channels), np.zeros(n_channels), np.zeros(n_channels)
    for time in range(1, n_times):
        for channel in range(n_channels):
            value = data[time, channel]
            low[channel] = min(low[channel], value)
            high[channel] = max(high[channel], value)
            step[channel] = max(step[channel], abs(value - data[time - 1, channel]))
            # From the first sample, so that a large offset costs no precision.
            total[channel] += value - data[0, channel]
            squares[channel] += (value - data[0, channel]) ** 2
    return low, high, step, np.sqrt(np.abs(squares / n_times - (total / n_times) ** 2))
