"""A real recording as the noise over which the virtual participant responds."""

from pathlib import Path

import mne
import numpy as np

from rigctl.acquisition.aligned.recordings import open_recordings
from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl_analysis.arrays import Array

from .head import SampleArray
from .sensors import placed_sensors, with_head

_MOST_VALUES = 100_000_000  # that are kept in memory
_SHORTEST = 5.0  # seconds


def read_noise(path: Path, reading: ReadOptions, head_size: Array | None) -> tuple[mne.Info, SampleArray]:
    """The recording's sensors around a head, with its bad channels and projectors, and its samples."""
    recording = open_recordings([path], reading)
    picks, parts = placed_sensors(recording.info, path), []
    for chunk in recording.read(final=True):
        parts.append(chunk.samples[:, picks].astype(np.float32))
        if sum(part.size for part in parts) > _MOST_VALUES:
            break
    info = mne.pick_info(recording.info, picks, verbose="error")
    if (duration := sum(map(len, parts)) / info["sfreq"]) < _SHORTEST:
        raise Refusal(
            f"{path} lasts {duration:.2g} s. As noise, give at least {_SHORTEST:g} s of a recording."
        )
    samples = np.concatenate(parts)
    if not (finite := np.isfinite(samples).all(axis=0)).all():
        raise Refusal(
            f"{path}: {info.ch_names[finite.argmin()]} holds values that are not finite. "
            "As noise, give a recording without dropouts."
        )
    return with_head(info, head_size, keeps_electrodes=True), samples


class RecordedNoise:
    """Plays the samples to their end, and then back and forth between random places.

    So there is no jump, and no period to which the stimuli could lock.
    """

    def __init__(self, samples: SampleArray, rng: np.random.Generator) -> None:
        self._samples, self._rng = samples, rng
        self._ahead = np.arange(len(samples))

    def draw(self, first: int, count: int) -> SampleArray:
        last, quarter = len(self._samples) - 1, max(len(self._samples) // 4, 1)
        while len(self._ahead) <= count:
            here, inset = self._ahead[-1], self._rng.integers(quarter)
            onwards = (
                np.arange(here - 1, inset - 1, -1)
                if here > last / 2
                else np.arange(here + 1, last - inset + 1)
            )
            self._ahead = np.concatenate([self._ahead, onwards])
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        return self._samples[taken]
