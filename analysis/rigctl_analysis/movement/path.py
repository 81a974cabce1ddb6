"""The head's positions over a recording, from the best source that each of its runs has."""

import bisect
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from mne.transforms import rot_to_quat
from numpy.typing import ArrayLike

from ..arrays import Array
from .positions import displacement

_STEP = 0.0005  # m
_ROW = np.dtype([("sample", int), ("position", float, (4, 4)), ("fit", float), ("error", float)])


class Origin(IntEnum):
    """Each beats those before it."""

    HEADER = 0
    STREAM = 1
    CHANNELS = 2
    COILS = 3


class StatedPosition(NamedTuple):
    """One that a recording gives as such. That of a header begins a run, and may be missing."""

    sample: int
    position: Array | None
    origin: Origin


class _Run:
    def __init__(self, start: int) -> None:
        self.start, self.origin, self.count = start, Origin.HEADER, 0
        self._rows = np.empty(16, _ROW)

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self.count]

    def add(self, origin: Origin, row: tuple[int, Array, float, float]) -> None:
        if origin > self.origin:
            self.origin, self.count = origin, 0
        if origin == self.origin and not (self.count and row[0] <= self.rows["sample"][-1]):
            if self.count == len(self._rows):
                self._rows = np.resize(self._rows, 2 * self.count)
            self._rows[self.count] = row
            self.count += 1


class HeadPath:
    """A position holds until the next, and a run's first also from the start of that run."""

    def __init__(self) -> None:
        self._runs = [_Run(0)]
        self._joined: tuple[np.ndarray, np.ndarray] | None = None

    def __len__(self) -> int:
        return sum(run.count for run in self._runs)

    def add(
        self, sample: int, position: Array | None, origin: Origin, fit: float = 1.0, error: float = 0.0
    ) -> None:
        """`fit` is the coils' mean goodness of fit, and `error` how far they lie from their places."""
        if origin is Origin.HEADER and sample > self._runs[-1].start:
            self._runs.append(_Run(sample))
        if position is not None:
            run = self._runs[max(bisect.bisect(self._runs, sample, key=lambda run: run.start) - 1, 0)]
            run.add(origin, (sample, position, fit, error))
            self._joined = None

    @property
    def origin(self) -> Origin:
        return max(run.origin for run in self._runs)

    @property
    def is_informative(self) -> bool:
        """Whether it says more than the first header does."""
        return bool(self.origin or len(self) > 1)

    @property
    def samples(self) -> np.ndarray:
        return self._join()[1]["sample"]

    @property
    def positions(self) -> Array:
        return self._join()[1]["position"]

    def at(self, samples: ArrayLike) -> Array:
        starts, rows = self._join()
        return rows["position"][np.maximum(np.searchsorted(starts, samples, "right") - 1, 0)]

    def table(self, sfreq: float, first_time: float = 0.0) -> Array:
        """The columns of MaxFilter's .pos file: time, quaternion, translation, fit, error and speed."""
        rows = self._join()[1]
        times, shifts = first_time + rows["sample"] / sfreq, rows["position"][:, :3, 3]
        speeds = np.linalg.norm(np.diff(shifts, axis=0), axis=1) / np.diff(times)
        turns = rot_to_quat(rows["position"][:, :3, :3])
        return np.column_stack([times, turns, shifts, rows["fit"], rows["error"], np.append(0.0, speeds)])

    def steps(self, sfreq: float) -> Array:
        """As `table`, from the first sample on, and only where the head moves: each row costs SSS time."""
        table, positions, kept = self.table(sfreq), self.positions, [0]
        for row in range(1, len(table)):
            kept += [row] if displacement(positions[row], positions[kept[-1]]) > _STEP else []
        table[:, 0] = self._join()[0] / sfreq
        table[0, 0] = 0.0
        return table[kept]

    def _join(self) -> tuple[np.ndarray, np.ndarray]:
        if self._joined is None:
            runs = [run for run in self._runs if run.count]
            starts = np.concatenate([np.append(run.start, run.rows["sample"][1:]) for run in runs])
            self._joined = starts, np.concatenate([run.rows for run in runs])
        return self._joined
