"""Finds bad channels, so that one sensor does not cost every trial.

The verdict depends on the recording alone.
"""

import numpy as np
from numpy.typing import NDArray

from .rejection import Inspection

KINDS = ("noisy", "flat", "over its limit")
_NOISY = 5.0  # times the median spread of the channel's type
_FLAT = 0.01
_FEWEST_PEERS = 8
_FEWEST_TRIALS = 5
_RUN = 15  # trials in a row, for a channel that fails late
_TURNS_BAD, _TURNS_GOOD = 0.7, 0.4  # shares of all trials
_FEW = 0.05  # more of a type than this at once is the participant, not a sensor


class ChannelWatch:
    def __init__(self, types: list[str], watched: NDArray[np.bool_]) -> None:
        self._groups = [np.flatnonzero(watched & (np.array(types) == kind)) for kind in sorted(set(types))]
        self._trials = 0
        self._counts = np.zeros((len(KINDS), len(types)), dtype=int)
        self._suspected = np.zeros(len(types), dtype=int)
        self._run = np.zeros(len(types), dtype=int)
        self._for_good = np.zeros(len(types), dtype=bool)
        self.bad = np.zeros(len(types), dtype=bool)

    def observe(self, inspection: Inspection) -> None:
        signs = np.zeros(self._counts.shape, dtype=bool)
        for group in self._groups:
            if len(group) >= _FEWEST_PEERS:
                spread = inspection.spread[group]
                if typical := np.median(spread):
                    signs[0, group] = spread > _NOISY * typical
                    signs[1, group] = spread < _FLAT * typical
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
        return KINDS[int(self._counts[:, channel].argmax())]
