"""Whether trials are rejected for something that a setting would take away, and not for a blink."""

import itertools
from collections import Counter
from typing import Literal, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .iir import drift_and_hum
from .rejection import Inspection, Inspector
from .settings import EpochWindows, Settings, harmonics

_MAINS = (50.0, 60.0)
_FEWEST_ELECTRODES = 3  # for an average reference
_MOST_TRIED = 16  # channels, the worst first


class Cause(NamedTuple):
    kind: Literal["common noise", "hum", "drift"]
    frequency: float | None = None  # of hum


class CauseFinder:
    """Takes each cause out of a rejected trial, alone or else with others, and sees whether it would pass."""

    def __init__(self, info: mne.Info, settings: Settings, layout: EpochWindows, inspect: Inspector) -> None:
        self._inspect, self._has_baseline = inspect, bool(settings.baseline)
        self._eeg = (np.array(info.get_channel_types()) == "eeg") & (settings.reference is None)
        length, sfreq = len(layout.times), layout.sfreq
        # For each cause that a filter would cure: its waveforms, and the rows that fit them.
        self._fits: dict[Cause, tuple[Array, Array]] = {}
        notched = settings.notches(info)
        for mains in _MAINS:
            if mains not in notched and length >= 4 * sfreq / mains and (waves := harmonics(mains, sfreq)):
                columns = drift_and_hum(length, waves, sfreq)
                self._fits[Cause("hum", mains)] = columns[:, 2:], np.linalg.pinv(columns)[2:]
        if not settings.highpass:
            line = drift_and_hum(length, (), sfreq)
            self._fits[Cause("drift")] = line, np.linalg.pinv(line)
        self._rejected = 0
        self._cured: Counter[tuple[Cause, ...]] = Counter()

    def likely(self) -> list[tuple[Cause, ...]]:
        """Each set of causes without which most of the rejected trials would have passed."""
        return [causes for causes, count in self._cured.most_common() if count > self._rejected / 2]

    def add(self, epoch: NDArray[np.float64], inspection: Inspection, bad: NDArray[np.bool_]) -> None:
        """A trial, without its margins, that broke the limit of amplitude or of step."""
        self._rejected += 1
        over, eeg = (inspection.excess > 1) & ~bad, self._eeg & ~bad
        worst = np.argsort(-inspection.excess * over, kind="stable")[: min(over.sum(), _MOST_TRIED)]
        data = epoch[:, worst]
        # A cause must be much of what is there. Any trial just over the limit would pass with a little less.
        causes = [cause for cause in self._fits if self._share(cause, data) > 0.25]
        common = np.zeros_like(data)
        if eeg.sum() >= _FEWEST_ELECTRODES and over[eeg].mean() > 0.5:
            causes.insert(0, Cause("common noise"))
            common = np.outer(epoch[:, eeg].mean(axis=1), eeg[worst])
        for count in range(1, len(causes) + 1):
            cures = [
                some
                for some in itertools.combinations(causes, count)
                if self._inspect.would_pass(self._without(some, data, common), worst)
            ]
            self._cured.update(cures)
            if cures:
                return

    def _share(self, cause: Cause, data: NDArray[np.float64]) -> float:
        """Of the power, less that of a drift where the cause is another."""
        if cause.kind == "drift":
            data = data - data.mean(axis=0) if self._has_baseline else data
        elif Cause("drift") in self._fits:
            data = data - self._part(Cause("drift"), data)
        total = (data**2).sum()
        return float((self._part(cause, data) ** 2).sum() / total) if total else 0.0

    def _part(self, cause: Cause, data: NDArray[np.float64]) -> NDArray[np.float64]:
        waveforms, rows = self._fits[cause]
        return waveforms @ (rows @ data)

    def _without(
        self, causes: tuple[Cause, ...], data: NDArray[np.float64], common: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        for cause in causes:
            data = data - (self._part(cause, data) if cause in self._fits else common)
        return data
