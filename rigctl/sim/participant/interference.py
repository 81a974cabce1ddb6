"""What a real lab adds: fields from the room, hum, drifting electrodes, and sensors that work badly."""

import mne
import numpy as np
from scipy import signal

from rigctl_analysis.arrays import Array, unit
from rigctl_analysis.forward import MU0_OVER_4PI, coil_sensors

from .head import SampleArray, VirtualHead
from .noise import Coloured, sensor_noise_levels

_SITE = 0  # the seed of what is the same in every session: the room, its projectors and its broken sensors
_ROOM_SOURCES, _ROOM_DISTANCE = 4, 3.0  # metres
_ROOM_HUM, _ROOM_NOISE = 5e-12, 200e-15  # teslas from each source: the amplitude, and within a baseline
_ROOM_CORNER = 0.1  # Hz, above which its power falls as 1/f²
_SINCE_EMPTY_ROOM = 0.01  # by which each sensor's share has changed since the projectors were made
_THIRD_HARMONIC = 0.15
_WANDERING = ((0.02, 300.0), (0.01, 70.0))  # the grid's frequency: by how many Hz, and with which period
_ELECTRODE_HUM = 3e-6  # volts
_DRIFT, _DRIFT_MEMORY = 12e-6, 60.0  # volts a second, whose median size is two thirds of this; and seconds
_BROKEN, _POOR = 1 / 150, 1 / 50  # shares of the coils, and of all sensors
_BROKEN_NOISE, _POOR_NOISE, _POOR_CONTACT = 40.0, {"grad": 3.5, "mag": 8.0, "eeg": 8.0}, 3.0


class Interference:
    """A site knows its room and its broken coils, so `info` gets projectors and bad channels for them.

    Poor sensors are two or three times as noisy as the rest, and nobody has marked them.
    """

    def __init__(self, head: VirtualHead, mains: float, rng: np.random.Generator) -> None:
        self.info, self._mains, self._rng, site = head.info.copy(), mains, rng, np.random.default_rng(_SITE)
        self._sfreq: float = head.info["sfreq"]
        kinds, names = head.kinds, np.array(head.info.ch_names)
        is_eeg, coils = kinds == "eeg", np.flatnonzero(np.isin(kinds, ["grad", "mag"]))

        room = _room_patterns(head, coils.tolist(), site)
        if not head.info.compensation_grade:  # whose references do the same job
            self.info["projs"].extend(_projectors(head, room * site.normal(1, _SINCE_EMPTY_ROOM, room.shape)))
        broken = site.choice(coils, round(_BROKEN * len(coils)), replace=False)
        self.info["bads"] = names[np.sort(broken)].tolist()
        working = np.setdiff1d(np.flatnonzero(kinds != "ref_meg"), broken)
        poor = np.sort(rng.choice(working, round(_POOR * len(working)), replace=False))
        self.poor: list[str] = names[poor].tolist()
        self._dead, self._noisy = broken[1::2], np.concatenate([broken[::2], poor])
        factors = [_BROKEN_NOISE] * len(broken[::2]) + [_POOR_NOISE[kind] for kind in kinds[poor]]
        self._noisy_levels = (sensor_noise_levels(head)[self._noisy] * factors).astype(np.float32)

        contact = is_eeg * rng.lognormal(sigma=0.4, size=len(kinds))
        contact[poor] *= _POOR_CONTACT
        hum = _ROOM_HUM * np.exp(2j * np.pi * site.random(len(room))) @ room
        hum += _ELECTRODE_HUM * contact * np.exp(1j * rng.normal(0, 0.5, len(kinds)))
        # An amplifier filters out what it cannot sample.
        self._harmonics = [n for n in (1, 3) if n * mains < 0.45 * self._sfreq]
        sizes = [_THIRD_HARMONIC if n > 1 else 1.0 for n in self._harmonics]
        self._modes = np.vstack(
            [_ROOM_NOISE * room, *(size * part for size in sizes for part in (hum.real, hum.imag))]
        )
        slow = signal.butter(1, _ROOM_CORNER, fs=self._sfreq, output="sos")
        self._room = Coloured(slow, len(room), self._sfreq, rng)
        self._phases = rng.uniform(0, 2 * np.pi, len(_WANDERING))
        self._drift = _DRIFT * np.sqrt(contact)
        self._level, self._slope = np.zeros(len(kinds)), self._drift * rng.normal(size=len(kinds))

    def add_to(self, block: SampleArray, first: int) -> None:
        """`block` has a multiple of four samples, of which the first has the number `first`."""
        elapsed = np.arange(len(block)) / self._sfreq
        times = first / self._sfreq + elapsed
        phase = 2 * np.pi * self._mains * times
        for (size, period), start in zip(_WANDERING, self._phases, strict=True):
            phase += size * period * np.sin(2 * np.pi * times / period + start)
        waves = [wave(n * phase) for n in self._harmonics for wave in (np.cos, np.sin)]
        activity = np.column_stack([self._room.draw(len(block)), *waves, np.ones(len(block)), elapsed])
        block += np.matmul(
            activity.astype(np.float32), np.vstack([self._modes, self._level, self._slope], dtype=np.float32)
        )
        block[:, self._noisy] += self._noisy_levels * self._rng.standard_normal(
            (len(block), len(self._noisy)), np.float32
        )

        duration = len(block) / self._sfreq
        kept = np.exp(-duration / _DRIFT_MEMORY)
        self._level += self._slope * duration
        self._slope = kept * self._slope + np.sqrt(1 - kept**2) * self._drift * self._rng.normal(
            size=len(self._slope)
        )

    def silence_dead(self, samples: SampleArray) -> None:
        samples[:, self._dead] = 0.0


def _room_patterns(head: VirtualHead, coils: list[int], rng: np.random.Generator) -> Array:
    """(source, channel): of distant loops of current, each of which makes 1 T at the head."""
    patterns = np.zeros((_ROOM_SOURCES if coils else 1, head.info["nchan"]))
    if coils:
        packed, mixing = coil_sensors(head.info, coils, head.sphere.for_fits)
        places, normals = packed.points[:, :3].mT, packed.points[:, 4:].mT / MU0_OVER_4PI
        for pattern, (direction, loop) in zip(
            patterns, unit(rng.normal(size=(_ROOM_SOURCES, 2, 3))), strict=True
        ):
            fields, at_head = (
                field_of_loop(loop, p / _ROOM_DISTANCE - direction) for p in (places, np.zeros(3))
            )
            pattern[coils] = mixing @ np.vecdot(fields, normals).sum(axis=0) / np.linalg.norm(at_head)
    return patterns


def field_of_loop(moment: Array, offsets: Array) -> Array:
    ways = unit(offsets)
    return np.asarray(
        (3 * (ways @ moment)[..., None] * ways - moment)
        / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3
    )


def _projectors(head: VirtualHead, patterns: Array) -> list[mne.Projection]:
    projectors = []
    for kind in ("mag", "grad"):
        if len(picks := np.flatnonzero(head.kinds == kind)) > 10 * len(
            patterns
        ):  # or they would cost too much
            names = [head.info.ch_names[pick] for pick in picks]
            for number, vector in enumerate(np.linalg.svd(patterns[:, picks], full_matrices=False)[2], 1):
                data = {
                    "nrow": 1,
                    "ncol": len(names),
                    "row_names": None,
                    "col_names": names,
                    "data": vector[None],
                }
                projectors.append(mne.Projection(data=data, desc=f"empty room, {kind} {number}"))
    return projectors
