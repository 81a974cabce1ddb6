"""Signals that do not come from the brain: blinks, heartbeats and the stimulators' pulses."""

import numpy as np

from .head import Array, Head, sensor_positions
from .noise import sensor_noise_levels
from .sensation import Sensation
from .transients import Transients, Waveform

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
PULSES = {
    "electric": (Waveform((0, 1), (1.5, -0.4), (4, 0)), 5e3),
    "tms": (Waveform((0, 1), (1, -0.6), (3, 0.1), (10, 0)), 50.0),
}


class Body:
    """Blinks and heartbeats, drawn as time advances."""

    def __init__(self, head: Head, rng: np.random.Generator) -> None:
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


class Pickup:
    """A stimulator's pulse reaches each channel through its leads, so the pattern has no spatial order."""

    def __init__(self, head: Head, rng: np.random.Generator) -> None:
        self._pattern = sensor_noise_levels(head) * rng.normal(size=head.info["nchan"])

    def add(self, sensation: Sensation, transients: Transients) -> None:
        if sensation.kind in PULSES:
            waveform, size = PULSES[sensation.kind]
            transients.add(sensation.time, waveform, self._pattern * size * sensation.strength)


def _heart_pattern(head: Head) -> Array:
    magnetic = head.magnetic_lead_fields(CHEST, HEART)[:, 0] @ HEART_MOMENT
    electric = (sensor_positions(head.info) - head.sphere.centre) @ HEART_VOLTS_PER_METRE
    pattern: Array = np.where(head.kinds == "eeg", electric, magnetic)
    return pattern
