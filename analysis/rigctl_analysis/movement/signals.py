"""The sine waves of the head-position coils in a short window: their sizes and their course."""

import math
from functools import lru_cache
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array

_SHORTEST_WINDOW = 0.2  # seconds
_FEWEST_CYCLES = 30  # so that the band that goes with a slow coil is narrow
_RUNNING = 30.0  # times the power that noise has at a coil's frequency
_NOISE_SAMPLES = 32
_QUICK, _QUICK_DEGREE = 5.0, 7  # a change of so many times a channel's noise is followed by such a polynomial


def coil_frequencies(info: mne.Info) -> list[float]:
    """Those of the header that the samples can hold. It lists them whether the coils run or not."""
    coils = [coil for measured in info["hpi_meas"][-1:] for coil in measured["hpi_coils"]]
    highest = min(0.49 * info["sfreq"], 1.5 * (info["lowpass"] or np.inf))
    stated = dict.fromkeys(float(coil.get("coil_freq") or 0) for coil in coils)
    return [frequency for frequency in stated if 0 < frequency < highest]


class CoilWindow(NamedTuple):
    waves: Array  # (time, channel), faded in and out, so that windows half a length apart add up
    patterns: Array  # (coil, channel): each coil's field, with either sign
    noise: Array  # each channel's standard deviation, without the coils
    is_running: NDArray[np.bool_]  # by coil
    gains: Array  # by coil, the variance that a sample's noise gives its cosine and its sine together


class CoilSignals:
    """Windows are `2 * hop` samples long. Only the channels `sensors` tell whether a coil runs."""

    def __init__(
        self, frequencies: list[float], sfreq: float, mains: float | None, sensors: list[int]
    ) -> None:
        self.frequencies, self._sensors = frequencies, np.array(sensors)
        spacing = np.diff(sorted(frequencies)).min(initial=np.inf)
        length = max(_SHORTEST_WINDOW, 1 / spacing, _FEWEST_CYCLES / min(frequencies))
        self.hop = math.ceil(length * sfreq / 2)
        times = (np.arange(2 * self.hop) + 0.5 - self.hop) / sfreq
        ramp = times[:, None] / times[-1]

        def sines(of: list[float]) -> Array:
            phases = 2 * np.pi * np.outer(times, of)
            return np.hstack([np.cos(phases), np.sin(phases)])

        # A harmonic of the mains that the window cannot tell from a coil must count as that coil's.
        harmonics = np.arange(mains, sfreq / 2, mains).tolist() if mains else []
        hum = [each for each in harmonics if 0.5 < length * min(abs(each - f) for f in frequencies) < 10]
        self._line, steady = np.hstack([np.ones_like(ramp), ramp]), sines(frequencies)
        self._steady = np.hstack([steady, self._line, sines(hum)])
        self._fade = np.cos(np.pi * times * sfreq / len(times))[:, None] ** 2
        # As the head moves, the waves grow and shrink within a window. A quick change needs a wider band.
        envelopes = np.hstack([steady * ramp**power for power in range(_QUICK_DEGREE + 1)])
        waves, sizes, _ = np.linalg.svd(envelopes, full_matrices=False)
        self._slow = np.linalg.qr(envelopes[:, : 2 * steady.shape[1]])[0]
        self._quick = waves[:, sizes > 1e-7 * sizes[0]]
        self._estimators = lru_cache(maxsize=256)(self._estimator)
        self._quick_estimators = lru_cache(maxsize=16)(lambda mask: self._fitting(self._quick, mask))

    def __call__(self, window: Array, usable: NDArray[np.bool_]) -> CoilWindow:
        """`window` is (time, channel). Only its `usable` samples are fitted."""
        estimator, gains, pairs = self._estimators(usable.tobytes())
        count, basis = len(self.frequencies), self._slow
        with np.errstate(invalid="ignore"):
            fitted, steps = estimator @ window, window[pairs + 1] - window[pairs]
        is_lost = ~np.isfinite(fitted[0])
        fitted[:, is_lost] = steps[:, is_lost] = 0.0
        amplitudes, sizes = fitted[: 2 * count].reshape(2, count, -1), fitted[2 * count :]
        steps -= (basis[pairs + 1] - basis[pairs]) @ sizes
        noise = np.sqrt(np.einsum("tc,tc->c", steps, steps) / (2 * len(pairs)))
        heard = self._sensors[noise[self._sensors] > 0]
        cosines, sines = amplitudes[:, :, heard] / noise[heard]
        is_running = np.vecdot(cosines, cosines) + np.vecdot(sines, sines) > _RUNNING * gains * len(heard)
        # A coil's current has one phase in all channels.
        phases = np.angle(((cosines + 1j * sines) ** 2).sum(axis=1, keepdims=True)) / 2
        patterns = amplitudes[0] * np.cos(phases) + amplitudes[1] * np.sin(phases)
        ramps = basis[pairs, 2 * count :] @ sizes[2 * count :, heard]
        if len(heard) and np.abs(ramps / noise[heard]).max() > _QUICK:
            with np.errstate(invalid="ignore"):
                basis, sizes = self._quick, self._quick_estimators(usable.tobytes()) @ window
            sizes[:, is_lost] = 0.0
        return CoilWindow((self._fade * basis) @ sizes, patterns, noise, is_running, gains)

    def _estimator(self, mask: bytes) -> tuple[Array, Array, NDArray[np.intp]]:
        """From samples to the steady and to the changing waves; the former's noise; neighbouring samples."""
        usable, count = np.frombuffer(mask, bool), len(self.frequencies)
        steady = np.linalg.pinv(self._steady * usable[:, None], 1e-6)[: 2 * count]
        pairs = np.flatnonzero(usable[:-1] & usable[1:])
        pairs = pairs[len(pairs) // 4 : len(pairs) - len(pairs) // 4]
        gains = (steady**2).sum(axis=1).reshape(2, count).sum(axis=0)
        estimator = np.vstack([steady, self._fitting(self._slow, mask)])
        return estimator, gains, pairs[:: max(len(pairs) // _NOISE_SAMPLES, 1)]

    def _fitting(self, basis: Array, mask: bytes) -> Array:
        # The fade keeps the slow and far larger signals of brain and room out of the coils' band.
        weights = np.sqrt(self._fade) * np.frombuffer(mask, bool)[:, None]
        return np.asarray(np.linalg.pinv(np.hstack([basis, self._line]) * weights, 1e-5)[:-2] * weights.T)
