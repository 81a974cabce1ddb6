"""Noise that never stops: the resting brain, the sensors and the mains."""

import numpy as np
from scipy import signal

from .head import Array, Head, Samples, spread_directions

# The levels are set so that a Vectorview with 60 electrodes matches a real noise covariance, which was
# recorded up to this frequency. The same power in a wider band would flatter every filtered average.
BANDWIDTH = 172.0
BASELINE = 0.1  # seconds; levels are standard deviations within a window this long
SENSOR_NOISE = {"grad": 38e-13, "mag": 42e-15, "ref_meg": 42e-15, "eeg": 1.0e-6}
SENSOR_SPREAD = 0.15  # no two sensors are equally noisy

CORTICAL_DIPOLES = 400
CORTICAL_MOMENT = 1.9e-9  # of each dipole, along each axis
RADIAL_EXCESS = 0.35  # the crowns of the gyri, which only EEG sees
ALPHA_MOMENT = 1.9e-9
ALPHA_BAND = (8.5, 11.5)

MAINS_FREQUENCY = 49.97  # a grid is never exact; 50 Hz would survive averaging at intervals such as 3 s
MAINS_PICKUP = 0.4  # amplitude, in units of the sensor noise


def sensor_noise_levels(head: Head) -> Array:
    return np.array([SENSOR_NOISE[kind] for kind in head.kinds])


class Noise:
    def __init__(self, head: Head, rng: np.random.Generator) -> None:
        self._sfreq = sfreq = head.info["sfreq"]
        levels = sensor_noise_levels(head) * rng.lognormal(sigma=SENSOR_SPREAD, size=len(head.kinds))

        positions = _cortical_positions(rng)
        cortex = _favour_radial(head.lead_fields(positions), positions)
        occipital = cortex[:, positions[:, 1] < -0.4]
        background_modes = _strongest_modes(CORTICAL_MOMENT * cortex, levels, 100)
        alpha_modes = _strongest_modes(ALPHA_MOMENT * occipital, levels, 16)
        self._modes = np.vstack([background_modes, alpha_modes])

        band = signal.butter(2, min(BANDWIDTH, 0.45 * sfreq), fs=sfreq, output="sos")
        alpha = signal.butter(1, ALPHA_BAND, "bandpass", fs=sfreq, output="sos")
        self._background = _Coloured(np.vstack([_pink(sfreq), band]), len(background_modes), sfreq, rng)
        self._alpha = _Coloured(alpha, len(alpha_modes), sfreq, rng)
        self._sensors = _Coloured(band, len(levels), sfreq, rng)
        self._levels = levels.astype(np.float32)
        self._mains = (MAINS_PICKUP * levels * rng.normal(size=len(levels))).astype(np.float32)

        # The slow filters start empty; without this the first second would be quieter than the rest.
        self._background.draw(round(2 * sfreq))
        self._alpha.draw(round(2 * sfreq))

    def draw(self, first: int, count: int) -> Samples:
        """The next `count` samples, a multiple of four, of which the first has the number `first`."""
        activity = np.vstack([self._background.draw(count), self._alpha.draw(count)])
        samples = _mix(activity, self._modes)
        samples += self._sensors.draw(count).T * self._levels
        phase = 2 * np.pi * MAINS_FREQUENCY * np.arange(first, first + count) / self._sfreq
        samples += np.outer(np.sin(phase).astype(np.float32), self._mains)
        return samples


class _Coloured:
    """Independent rows of filtered white noise, each with a standard deviation of one within a baseline."""

    def __init__(self, sections: Array, rows: int, sfreq: float, rng: np.random.Generator) -> None:
        frequencies, response = signal.sosfreqz(sections, 8192, fs=sfreq)
        left_after_demeaning = 1 - np.sinc(frequencies * BASELINE) ** 2
        self._sections = sections.astype(np.float32)
        self._sections[0, :3] /= np.sqrt(np.mean(np.abs(response) ** 2 * left_after_demeaning))
        self._state = np.zeros((len(sections), rows, 2), np.float32)
        self._rows = rows
        self._rng = rng

    def draw(self, count: int) -> Samples:
        white = self._rng.standard_normal((self._rows, count), np.float32)
        coloured: Samples
        coloured, self._state = signal.sosfilt(self._sections, white, zi=self._state)
        return coloured


def _mix(activity: Samples, modes: Samples) -> Samples:
    """`activity.T @ modes`, four samples at a time.

    A larger product wakes the threads of BLAS, which then spin on the cores that stimulation needs.
    """
    batches = np.ascontiguousarray(activity.T).reshape(-1, 4, len(modes))
    return (batches @ modes).reshape(activity.shape[1], -1)


def _pink(sfreq: float) -> Array:
    """Power falls as 1/f from 0.7 Hz, where poles and zeros alternate, and as 1/f² above the last pole."""
    poles, zeros = np.array([0.7, 6.0, 50.0]), np.array([2.0, 17.0])
    sections: Array = signal.zpk2sos(
        np.exp(-2 * np.pi * zeros / sfreq), np.exp(-2 * np.pi * poles / sfreq), 1
    )
    return sections


def _cortical_positions(rng: np.random.Generator) -> Array:
    """A thick shell in the unit sphere, open below."""
    directions = spread_directions(CORTICAL_DIPOLES * 4 // 3)[:CORTICAL_DIPOLES]
    return directions * rng.uniform(0.6, 0.85, (CORTICAL_DIPOLES, 1))


def _favour_radial(lead_fields: Array, positions: Array) -> Array:
    outward = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    radial: Array = (lead_fields * outward).sum(axis=2, keepdims=True) * outward
    return lead_fields + RADIAL_EXCESS * radial


def _strongest_modes(lead_fields: Array, levels: Array, count: int) -> Samples:
    """Patterns (mode, channel) that stand in for many independent dipoles; the rest drowns in `levels`."""
    relative = lead_fields.reshape(len(levels), -1) / levels[:, None]
    variances, patterns = np.linalg.eigh(relative @ relative.T)
    modes: Array = patterns[:, -count:] * np.sqrt(np.abs(variances[-count:]))
    return np.ascontiguousarray(modes.T * levels, np.float32)
