"""All that hides a response: the resting brain, the sensors, the mains, blinks, heartbeats and pulses."""

import math

import numpy as np
from scipy import signal

from rigctl_analysis.arrays import Array

from .head import SampleArray, VirtualHead, mirror_for, sensor_positions, spread_directions
from .person import BODY_SIDES, Sensation
from .transients import Transients, Waveform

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


def _sensor_noise_levels(head: VirtualHead) -> Array:
    return np.array([SENSOR_NOISE[kind] for kind in head.kinds])


class BackgroundNoise:
    def __init__(self, head: VirtualHead, rng: np.random.Generator) -> None:
        self._sfreq = sfreq = head.info["sfreq"]
        levels = _sensor_noise_levels(head) * rng.lognormal(sigma=SENSOR_SPREAD, size=len(head.kinds))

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

    def draw(self, first: int, count: int) -> SampleArray:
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

    def draw(self, count: int) -> SampleArray:
        white = self._rng.standard_normal((self._rows, count), np.float32)
        coloured: SampleArray
        coloured, self._state = signal.sosfilt(self._sections, white, zi=self._state)
        return coloured


def _mix(activity: SampleArray, modes: SampleArray) -> SampleArray:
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


def _strongest_modes(lead_fields: Array, levels: Array, count: int) -> SampleArray:
    """Patterns (mode, channel) that stand in for many independent dipoles; the rest drowns in `levels`."""
    relative = lead_fields.reshape(len(levels), -1) / levels[:, None]
    variances, patterns = np.linalg.eigh(relative @ relative.T)
    modes: Array = patterns[:, -count:] * np.sqrt(np.abs(variances[-count:]))
    return np.ascontiguousarray(modes.T * levels, np.float32)


BLINK = Waveform((0, 0), (30, 0.15), (100, 1), (200, 0.3), (350, 0))
MEAN_BLINK_INTERVAL = 30.0  # seconds: a participant who was asked to hold back
EYES = ((-0.33, 0.76, -0.28), (0.33, 0.76, -0.28))  # as near as MNE's innermost shell allows
EYE_MOMENT = np.array([0.0, 480e-9, 200e-9])

# The P wave, the QRS complex and the T wave.
HEARTBEAT = Waveform(
    (0, 0), (45, 0.1), (90, 0),
    (150, 0), (165, -0.1), (190, 1), (215, -0.25), (240, 0),
    (320, 0), (430, 0.25), (540, 0),
)  # fmt: skip
BEAT_INTERVALS = (0.82, 0.98)
CHEST = np.array([0.0, 0.0, -0.32])
HEART = CHEST + np.array([[-0.03, 0.04, 0.0]])
HEART_MOMENT = np.array([-10e-6, 0.0, -10e-6])
HEART_VOLTS_PER_METRE = np.array([-30e-6, 0.0, -30e-6])  # across the scalp

# A pulse's waveform, and its size in units of the sensor noise per ampere or per percent of output.
PULSE_ARTEFACTS = {
    "electric": (Waveform((0, 1), (1.5, -0.4), (4, 0)), 5e3),
    "tms": (Waveform((0, 1), (1, -0.6), (3, 0.1), (10, 0)), 50.0),
}


class Body:
    """Blinks and heartbeats, drawn as time advances."""

    def __init__(self, head: VirtualHead, rng: np.random.Generator) -> None:
        self._rng = rng
        self._blink = head.lead_fields(EYES).sum(axis=1) @ EYE_MOMENT
        self._beat = _heart_pattern(head)
        self._next_blink = rng.exponential(MEAN_BLINK_INTERVAL)
        self._next_beat = -rng.uniform(*BEAT_INTERVALS) * rng.random()

    def live_until(self, time: float, transients: Transients) -> None:
        while self._next_blink < time:
            transients.add(self._next_blink, BLINK, self._blink * self._rng.lognormal(sigma=0.25))
            self._next_blink += BLINK.end + self._rng.exponential(MEAN_BLINK_INTERVAL)
        while self._next_beat < time:
            transients.add(self._next_beat, HEARTBEAT, self._beat)
            self._next_beat += self._rng.uniform(*BEAT_INTERVALS)


def _heart_pattern(head: VirtualHead) -> Array:
    magnetic = head.magnetic_lead_fields(CHEST, HEART)[:, 0] @ HEART_MOMENT
    electric = (sensor_positions(head.info) - head.sphere.centre) @ HEART_VOLTS_PER_METRE
    pattern: Array = np.where(head.kinds == "eeg", electric, magnetic)
    return pattern


# Positions are in the unit sphere, for the right side. Sizes are per percent of output.
COIL = (0.62, 0.08, 0.78)
DECAY = Waveform(*((ms, math.exp(-ms / 40)) for ms in (0, 20, 40, 80, 120, 180)), (300, 0))
DECAY_VOLTS = 1.5e-6
DECAY_REACH = 0.35

# Two parts of the temporal muscle, as near to the scalp as MNE's innermost shell allows.
MUSCLE_POSITIONS = ((0.80, 0.35, 0.10), (0.86, -0.10, 0.15))
MUSCLE_MOMENTS = ((15e-9, 8e-9, 12e-9), (12e-9, -8e-9, -8e-9))
TWITCHES = (
    Waveform((2, 0), (5, 1), (9, -0.7), (13, 0.3), (17, -0.15), (23, 0.06), (45, 0)),
    Waveform((3, 0), (7, 1), (11, -0.5), (15, 0.25), (20, -0.1), (27, 0.04), (50, 0)),
)
TRIAL_SPREAD = 0.2


class StimulusArtefacts:
    """A stimulator's pulse, and what TMS leaves in the EEG: charged electrodes and a twitching muscle."""

    def __init__(self, head: VirtualHead, pickup_rng: np.random.Generator, rng: np.random.Generator) -> None:
        self._rng = rng
        # A pulse reaches each channel through its leads, so the pattern has no spatial order.
        self._pickup = _sensor_noise_levels(head) * pickup_rng.normal(size=head.info["nchan"])
        has_eeg = "eeg" in head.kinds
        self._after_tms = {side: _after_tms(head, side, rng) if has_eeg else [] for side in BODY_SIDES}

    def add(self, sensation: Sensation, transients: Transients) -> None:
        if sensation.kind in PULSE_ARTEFACTS:
            waveform, size = PULSE_ARTEFACTS[sensation.kind]
            transients.add(sensation.time, waveform, self._pickup * size * sensation.strength)
        if sensation.kind == "tms":
            for waveform, pattern in self._after_tms[sensation.side]:
                size = sensation.strength * self._rng.lognormal(sigma=TRIAL_SPREAD)
                transients.add(sensation.time, waveform, size * pattern)


def _after_tms(head: VirtualHead, side: str, rng: np.random.Generator) -> list[tuple[Waveform, Array]]:
    mirror = mirror_for(side)
    distances = np.linalg.norm(sensor_positions(head.info) - head.sphere.at(mirror * COIL), axis=1)
    nearness = np.exp(-((distances / (DECAY_REACH * head.sphere.radius)) ** 2) / 2)
    # Each electrode holds a charge of its own, so the pattern is one that no source in the head can make.
    charges = DECAY_VOLTS * nearness * rng.normal(size=len(distances)) * (head.kinds == "eeg")
    fields = head.electric_lead_fields(head.sphere.at(mirror * MUSCLE_POSITIONS))
    muscles = np.einsum("cpx,px->pc", fields, mirror * MUSCLE_MOMENTS)
    return [(DECAY, charges), *zip(TWITCHES, muscles, strict=True)]
