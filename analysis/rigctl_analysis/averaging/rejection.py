"""Which channels of an epoch break which limit, and which do so often enough to be bad."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiling import compiled_exactly
from .settings import EpochWindows, Settings

# In the order in which they are blamed.
REASONS = ("not finite", "amplitude", "step", "flat")


class Inspection(NamedTuple):
    broken: NDArray[np.bool_]  # (reason, channel)
    excess: NDArray[np.float64]  # the larger of amplitude and step, in limits
    spread: NDArray[np.float64]  # standard deviation
    recorded_spread: NDArray[np.float64]  # the same, before any new reference


class Inspector:
    def __init__(
        self, settings: Settings, types: list[str], needed: NDArray[np.bool_], layout: EpochWindows
    ) -> None:
        """A trial is lost where one of the `needed` channels is not finite."""
        self._amplitude = np.array([settings.amplitude.get(kind, np.inf) for kind in types])
        self._step = np.array([settings.step.get(kind, np.inf) for kind in types])
        self._flat = np.array([settings.flat.get(kind, 0.0) for kind in types])
        self._needed, self._layout = needed, layout

    def __call__(self, padded: NDArray[np.float64], ranges: NDArray[np.float64] | None) -> Inspection:
        """`ranges` are the recorded ones, peak to peak, where a `flat` limit needs them.

        Values that are not finite are then set to zero in place, so that they cannot poison a sum.
        """
        epoch = self._layout.epoch
        amplitude, step, spread = self._in_limits(padded[epoch], slice(None))
        finite = np.isfinite(spread + padded[: epoch.start].sum(axis=0) + padded[epoch.stop :].sum(axis=0))
        padded[:, ~finite] = 0.0
        flat = np.zeros_like(finite) if ranges is None else ranges < self._flat
        broken = np.array([~finite & self._needed, amplitude > 1, step > 1, flat])
        spread = np.where(finite, spread, 0.0)
        return Inspection(broken, np.nan_to_num(np.maximum(amplitude, step)), spread, spread)

    def again(self, referenced: NDArray[np.float64], recorded: Inspection) -> Inspection:
        """Of the same epoch with a new reference, which would hide that a channel is flat or not finite."""
        amplitude, step, spread = self._in_limits(referenced[self._layout.epoch], slice(None))
        broken = np.array([recorded.broken[0], amplitude > 1, step > 1, recorded.broken[3]])
        return Inspection(broken, np.maximum(amplitude, step), spread, recorded.spread)

    def would_pass(self, data: NDArray[np.float64], channels: NDArray[np.intp]) -> bool:
        """Whether an epoch of these channels, without margins, keeps the limits of amplitude and step."""
        amplitude, step, _ = self._in_limits(np.ascontiguousarray(data), channels)
        return bool(max(amplitude.max(), step.max()) <= 1)

    def _in_limits(
        self, data: NDArray[np.float64], channels: slice | NDArray[np.intp]
    ) -> tuple[NDArray[np.float64], ...]:
        low, high, step, spread = _measure(data)
        level = data[self._layout.baseline].mean(axis=0) if self._layout.baseline else 0.0
        amplitude = np.maximum(high - level, level - low)
        return amplitude / self._amplitude[channels], step / self._step[channels], spread


@compiled_exactly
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


_FAULTS = ("noisy", "flat", "over its limit")
_NOISY = 5.0  # times the median spread of the channel's type
_FLAT = 0.01
_FEWEST_PEERS = 8
_FEWEST_TRIALS = 5
_RUN = 15  # trials in a row, for a channel that fails late
_TURNS_BAD, _TURNS_GOOD = 0.7, 0.4  # shares of all trials
_FEW = 0.05  # more of a type than this at once is the participant, not a sensor


class ChannelWatch:
    """Finds bad channels, so that one sensor does not cost every trial. Only the recording decides."""

    def __init__(self, types: list[str], watched: NDArray[np.bool_]) -> None:
        self._groups = [np.flatnonzero(watched & (np.array(types) == kind)) for kind in sorted(set(types))]
        self._trials = 0
        self._counts = np.zeros((len(_FAULTS), len(types)), dtype=int)
        self._suspected = np.zeros(len(types), dtype=int)
        self._run = np.zeros(len(types), dtype=int)
        self._for_good = np.zeros(len(types), dtype=bool)
        self.bad = np.zeros(len(types), dtype=bool)

    def observe(self, inspection: Inspection) -> None:
        signs = np.zeros(self._counts.shape, dtype=bool)
        for group in self._groups:
            if len(group) >= _FEWEST_PEERS:
                spread, recorded = inspection.spread[group], inspection.recorded_spread[group]
                signs[1, group] = recorded < _FLAT * np.median(recorded)
                if typical := np.median(spread):
                    signs[0, group] = (spread > _NOISY * typical) & ~signs[1, group]
                over = inspection.broken[:, group].any(axis=0) & ~signs[:2, group].any(axis=0)
                signs[2, group] = over & (over.sum() <= max(1, _FEW * len(group)))
        suspect = signs.any(axis=0)
        self._trials += 1
        self._counts += signs
        self._suspected += suspect
        self._run = (self._run + 1) * suspect
        self._for_good |= self._run >= _RUN
        if self._trials >= _FEWEST_TRIALS:
            needed = np.where(self.bad, _TURNS_GOOD, _TURNS_BAD) * self._trials
            self.bad = self._for_good | (self._suspected >= needed)

    def why(self, channel: int) -> str:
        return _FAULTS[int(self._counts[:, channel].argmax())]
