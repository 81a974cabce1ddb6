"""The noise of the resting brain and of the sensors."""

import numpy as np
from scipy import signal

from rigctl_analysis.arrays import Array, spread_directions
from rigctl_analysis.compiling import compiled_exactly

from .cortex import DIRECTIONS, POSITIONS
from .head import SampleArray, VirtualHead, mirror_for
from .person import BODY_SIDES, Traits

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
# A realistic person's rhythms are stronger and sharper. Mu and beta come from beside SI, and look like it.
OWN_ALPHA, RHYTHM_WIDTH = 1.4, 0.1  # the width is to either side, as a share of the frequency
MU_MOMENT, BETA_MOMENT = 7e-9, 4e-9
MU_BEHIND_SI, BETA_BEFORE_SI, RHYTHM_EXTENT = 0.04, 0.1, 0.012

# The hum of an ideal lab. A realistic one has `Interference`.
MAINS_FREQUENCY = 49.97  # a grid is never exact; 50 Hz would survive averaging at intervals such as 3 s
MAINS_PICKUP = 0.4  # amplitude, in units of the sensor noise


def sensor_noise_levels(head: VirtualHead) -> Array:
    return np.array([SENSOR_NOISE[kind] for kind in head.kinds])


class BackgroundNoise:
    def __init__(self, head: VirtualHead, traits: Traits | None, rng: np.random.Generator) -> None:
        self._sfreq = sfreq = head.info["sfreq"]
        levels = sensor_noise_levels(head) * rng.lognormal(sigma=SENSOR_SPREAD, size=len(head.kinds))

        positions = _cortical_positions(rng)
        cortex = _favour_radial(head.lead_fields(positions), positions)
        occipital = cortex[:, positions[:, 1] < -0.4]
        background_modes = _strongest_modes(CORTICAL_MOMENT * cortex, levels, 100)
        alpha_moment = ALPHA_MOMENT * (OWN_ALPHA * traits.alpha if traits else 1)
        rhythms = [
            (
                _band(traits.alpha_frequency) if traits else ALPHA_BAND,
                _strongest_modes(alpha_moment * occipital, levels, 16),
            )
        ]
        rhythms += _sensorimotor_rhythms(head, traits) if traits else []
        # Of mu and then beta, each on the left and on the right, if the person has them.
        self.rhythm_modes = np.vstack([background_modes[:0], *(modes for _, modes in rhythms[1:])])
        self.rhythms = np.empty((0, len(self.rhythm_modes)), np.float32)  # their activity in the last draw
        self._modes = np.vstack([background_modes, *(modes for _, modes in rhythms)])

        band = signal.butter(2, min(BANDWIDTH, 0.45 * sfreq), fs=sfreq, output="sos")
        self._activities = [Coloured(np.vstack([_pink(sfreq), band]), len(background_modes), sfreq, rng)] + [
            Coloured(signal.butter(1, edges, "bandpass", fs=sfreq, output="sos"), len(modes), sfreq, rng)
            for edges, modes in rhythms
        ]
        self._sensors = Coloured(band, len(levels), sfreq, rng)
        self._levels = levels.astype(np.float32)
        self._mains = (
            None if traits else (MAINS_PICKUP * levels * rng.normal(size=len(levels))).astype(np.float32)
        )

        # The slow filters start empty; without this the first second would be quieter than the rest.
        for activity in self._activities:
            activity.draw(round(2 * sfreq))

    def draw(self, first: int, count: int) -> SampleArray:
        """The next `count` samples, of which the first has the number `first`."""
        activity = np.hstack([each.draw(count) for each in self._activities])
        self.rhythms = activity[:, len(self._modes) - len(self.rhythm_modes) :]
        samples: SampleArray = activity @ self._modes
        samples += self._sensors.draw(count) * self._levels
        if self._mains is not None:
            phase = 2 * np.pi * MAINS_FREQUENCY * np.arange(first, first + count) / self._sfreq
            samples += np.outer(np.sin(phase).astype(np.float32), self._mains)
        return samples


def _band(frequency: float) -> tuple[float, float]:
    return frequency * (1 - RHYTHM_WIDTH), frequency * (1 + RHYTHM_WIDTH)


def _sensorimotor_rhythms(head: VirtualHead, traits: Traits) -> list[tuple[tuple[float, float], SampleArray]]:
    """The band of mu and of beta, each with its pattern in either hemisphere."""
    hands = np.array([POSITIONS["SI", side] for side in BODY_SIDES])
    ways = np.array([mirror_for(side) * DIRECTIONS["SI"] for side in BODY_SIDES])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    rhythms = []
    for harmonic, moment, behind in ((1, MU_MOMENT, MU_BEHIND_SI), (2, BETA_MOMENT, -BETA_BEFORE_SI)):
        patterns = head.patches(hands + behind * ways, ways, np.full(2, RHYTHM_EXTENT))[1]
        rhythms.append(
            (_band(harmonic * traits.alpha_frequency), (traits.mu * moment * patterns).astype(np.float32))
        )
    return rhythms


class Coloured:
    """Independent columns of filtered white noise, whose standard deviation within a baseline is one."""

    def __init__(self, sections: Array, columns: int, sfreq: float, rng: np.random.Generator) -> None:
        frequencies, response = signal.sosfreqz(sections, 8192, fs=sfreq)
        left_after_demeaning = 1 - np.sinc(frequencies * BASELINE) ** 2
        self._sections = sections.astype(np.float32)
        self._sections[0, :3] /= np.sqrt(np.mean(np.abs(response) ** 2 * left_after_demeaning))
        self._state = np.zeros((len(sections), 2, columns), np.float32)
        self._columns = columns
        self._rng = rng

    def draw(self, count: int) -> SampleArray:
        """(sample, column)"""
        samples = self._rng.standard_normal((self._columns, count), np.float32).T.copy()
        _filter(samples, self._sections, self._state)
        return samples


@compiled_exactly
def _filter(samples: SampleArray, sections: SampleArray, state: SampleArray) -> None:
    """SciPy's `sosfilt` in place, but across the columns, which is several times faster."""
    for section in range(len(sections)):
        b0, b1, b2, _, a1, a2 = sections[section]
        first, second = state[section, 0], state[section, 1]
        for row in samples:
            for column in range(len(row)):
                value = row[column]
                row[column] = out = b0 * value + first[column]
                first[column] = b1 * value - a1 * out + second[column]
                second[column] = b2 * value - a2 * out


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


def _strongest_modes(lead_fields: Array, levels: Array, count: int) -> SampleArray:
    """Patterns (mode, channel) that stand in for many independent dipoles; the rest drowns in `levels`."""
    relative = lead_fields.reshape(len(levels), -1) / levels[:, None]
    variances, patterns = np.linalg.eigh(relative @ relative.T)
    modes: Array = patterns[:, -count:] * np.sqrt(np.abs(variances[-count:]))
    return np.ascontiguousarray(modes.T * levels, np.float32)
