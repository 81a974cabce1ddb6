"""Endless white noise, at a level that never jumps."""

import numpy as np
from numpy.typing import NDArray

BAND = (50.0, 16_000.0)
RAMP = 0.25
_LOOP = 2**19  # about 11 s: too long to be heard as a pattern


class Noise:
    def __init__(self, rate: float) -> None:
        # A sum of sines that each fit the loop a whole number of times has no seam.
        frequencies = np.fft.rfftfreq(_LOOP, 1 / rate)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(frequencies)))
        loop = np.fft.irfft(phases * ((BAND[0] <= frequencies) & (frequencies < BAND[1])))
        self._loop = loop / loop.std()
        self._ramp = round(RAMP * rate)
        self._played = self._ramp_start = 0
        self._from = self._to = 0.0

    @property
    def is_silent(self) -> bool:
        return not (self._to or self._gain(np.array(self._played)))

    def fade_to(self, level_db: float) -> None:
        """The level is the root mean square, re full scale. Minus infinity is silence."""
        self._from, self._to = float(self._gain(np.array(self._played))), 10 ** (level_db / 20)
        self._ramp_start = self._played

    def take(self, count: int) -> NDArray[np.float32]:
        samples = np.arange(self._played, self._played + count)
        self._played += count
        return np.asarray(self._loop[samples % _LOOP] * self._gain(samples), np.float32)

    def _gain(self, samples: NDArray[np.int_]) -> NDArray[np.float64]:
        share = (1 - np.cos(np.pi * np.minimum((samples - self._ramp_start) / self._ramp, 1))) / 2
        return np.asarray(self._from * (1 - share) + self._to * share)
