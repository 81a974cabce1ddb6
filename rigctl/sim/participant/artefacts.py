"""Blinks, heartbeats, and what a stimulator's pulse leaves in the sensors."""

import math

import numpy as np

from rigctl_analysis.arrays import Array

from .head import VirtualHead, mirror_for
from .noise import sensor_noise_levels
from .person import BODY_SIDES, Sensation, Traits
from .sensors import sensor_positions
from .transients import Transients, Waveform

BLINK = Waveform((0, 0), (30, 0.15), (100, 1), (200, 0.3), (350, 0))
IDEAL_BLINKS = 2.0  # a minute
EYES = ((-0.33, 0.76, -0.28), (0.33, 0.76, -0.28))  # as near as MNE's innermost shell allows
EYE_MOMENT = np.array([0.0, 480e-9, 200e-9])
OUTSIDE_THE_SKULL = 1.6  # where eyes really are, so that a blink gives some 200 µV on the forehead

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

    def __init__(self, head: VirtualHead, traits: Traits | None, rng: np.random.Generator) -> None:
        self._rng, self._blink_interval = rng, 60 / (traits.blinks if traits else IDEAL_BLINKS)
        self._blink = head.lead_fields(EYES).sum(axis=1) @ EYE_MOMENT
        self._blink *= np.where(head.kinds == "eeg", OUTSIDE_THE_SKULL if traits else 1, 1)
        self._beat = _heart_pattern(head)
        self._next_blink = rng.exponential(self._blink_interval)
        self._next_beat = -rng.uniform(*BEAT_INTERVALS) * rng.random()

    def live_until(self, time: float, transients: Transients) -> None:
        while self._next_blink < time:
            transients.add(self._next_blink, BLINK, self._blink * self._rng.lognormal(sigma=0.25))
            self._next_blink += BLINK.end + self._rng.exponential(self._blink_interval)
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
        self._pickup = sensor_noise_levels(head) * pickup_rng.normal(size=head.info["nchan"])
        self._after_tms = {side: _after_tms(head, side, rng) if head.has_eeg else [] for side in BODY_SIDES}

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
    fields = head.lead_fields(mirror * MUSCLE_POSITIONS) * (head.kinds == "eeg")[:, None, None]
    muscles = np.einsum("cpx,px->pc", fields, mirror * MUSCLE_MOMENTS)
    return [(DECAY, charges), *zip(TWITCHES, muscles, strict=True)]
