"""How well each sensor works, from a few seconds without any trial."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from ..arrays import Array

NOISE_BAND = (1.0, 40.0)  # Hz
_MAINS, _AROUND_MAINS = (50.0, 60.0), 2.0
_FEWEST_PEERS = 8
# Times the median of the channel's type.
_NOISY, _HUMMING, _DRIFTING, _HIGH_IMPEDANCE, _FLAT = 3.0, 5.0, 8.0, 3.0, 0.01
_SATURATED = 0.02  # of the samples
_BRIDGED = 0.15  # of the median distance to the nearest electrode
_ANY_AMPLIFIER = 20e3  # ohms, below which no impedance is too high


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorCheck:
    """Of the channels of one type, in their SI unit. NaN is for a channel that holds no numbers."""

    noise: Array  # root mean square in `NOISE_BAND`
    mains: Array  # root mean square
    mains_frequency: float
    drift: Array  # a second
    saturation: Array  # the share of samples that are stuck at the channel's largest or smallest value
    distance: Array  # the electrical distance to the nearest electrode, as a root mean square
    nearest: NDArray[np.intp]
    impedance: Array
    frequencies: Array
    spectra: Array  # (channel, frequency), per root hertz

    def faults(self) -> Iterator[tuple[str, NDArray[np.bool_]]]:
        """Each kind of fault with the channels that have it, the gravest first."""
        is_flat = ~(self.noise > _FLAT * _median(self.noise))
        yield "flat", is_flat
        yield "saturated", (self.saturation > _SATURATED) & ~is_flat
        yield "bridged", self.distance < _BRIDGED * _median(self.distance)
        yield "noisy", self.noise > _NOISY * _median(self.noise)
        yield "mains", (self.mains > _HUMMING * _median(self.mains)) & (self.mains > _median(self.noise))
        yield "drifting", (self.drift > _DRIFTING * _median(self.drift)) & (self.drift > _median(self.noise))
        yield (
            "high impedance",
            self.impedance > max(_HIGH_IMPEDANCE * _median(self.impedance), _ANY_AMPLIFIER),
        )


def _median(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else 0.0


def check_sensors(
    samples: Array, sfreq: float, mains: float | None, impedance: Array, *, are_electrodes: bool
) -> SensorCheck:
    """`samples` is (channel, time). Without `mains`, the stronger of 50 and 60 Hz counts."""
    is_whole = np.asarray(np.isfinite(samples).all(axis=1))
    samples = np.where(is_whole[:, None], samples, 0.0).astype(float)
    is_extreme = (samples == samples.max(axis=1, keepdims=True)) | (
        samples == samples.min(axis=1, keepdims=True)
    )
    saturation = (is_extreme[:, 1:] & (np.diff(samples) == 0)).mean(axis=1)
    is_live = np.ptp(samples, axis=1) > 0
    samples -= samples.mean(axis=1, keepdims=True)
    if are_electrodes and is_live.sum() >= _FEWEST_PEERS:  # or an amplifier with no reference would look bad
        samples[is_live] -= np.median(samples[is_live], axis=0)
    times = (np.arange(samples.shape[1]) - (samples.shape[1] - 1) / 2) / sfreq
    slopes = samples @ times / (times @ times)
    length = min(round(sfreq), samples.shape[1])
    window, frequencies = signal.get_window("hann", length), np.fft.rfftfreq(length, 1 / sfreq)
    parts = np.lib.stride_tricks.sliding_window_view(samples - np.outer(slopes, times), length, axis=1)[
        :, :: length // 2
    ]
    # Scaled so that the squares add up to the mean square.
    waves = np.fft.rfft((parts - parts.mean(axis=2, keepdims=True)) * window)
    waves *= np.sqrt(2 / (length * (window @ window) * parts.shape[1]))
    power = np.where(is_whole[:, None], (np.abs(waves) ** 2).sum(axis=1), np.nan)
    in_band = (frequencies >= NOISE_BAND[0]) & (frequencies <= NOISE_BAND[1])
    hums = {
        each: np.sqrt(power[:, np.abs(frequencies - each) <= _AROUND_MAINS].sum(axis=1))
        for each in ([mains] if mains else _MAINS)
    }
    strongest = max(hums, key=lambda each: _median(hums[each]))
    distance, nearest = _nearest(waves[..., in_band].reshape(len(waves), -1), is_live & are_electrodes)
    return SensorCheck(
        noise=np.sqrt(power[:, in_band].sum(axis=1)),
        mains=hums[strongest],
        mains_frequency=strongest,
        drift=np.abs(slopes),
        saturation=saturation,
        distance=distance,
        nearest=nearest,
        impedance=impedance,
        frequencies=frequencies,
        spectra=np.sqrt(power * length / sfreq),
    )


def _nearest(waves: np.ndarray, among: NDArray[np.bool_]) -> tuple[Array, NDArray[np.intp]]:
    """Gel that joins two electrodes makes their difference vanish (Tenke and Kayser 2001)."""
    distance, nearest, picks = (
        np.full(len(waves), np.nan),
        np.zeros(len(waves), np.intp),
        np.flatnonzero(among),
    )
    if len(picks) >= _FEWEST_PEERS:
        products = (waves[picks] @ waves[picks].conj().T).real
        squares = products.diagonal() + products.diagonal()[:, None] - 2 * products
        np.fill_diagonal(squares, np.inf)
        distance[picks], nearest[picks] = np.sqrt(squares.min(axis=1).clip(0)), picks[squares.argmin(axis=1)]
    return distance, nearest
