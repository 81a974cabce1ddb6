"""A head that fidgets, sinks and may slip in the helmet, and the coils by which a lab follows it."""

import copy
import math

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

from rigctl_analysis.arrays import Array, unit
from rigctl_analysis.forward import SphereForward, moved_sensors

from .head import SampleArray, VirtualHead
from .interference import field_of_loop

# By the lowest sampling rate: MEGIN's usual frequencies. A slower recording has no coils, and a still head.
_FREQUENCIES = {750: (293.0, 307.0, 314.0, 321.0, 328.0), 500: (154.0, 158.0, 162.0, 166.0, 170.0)}
_PLACES = unit(np.array([[-0.45, 1, 0.5], [0.05, 1, 0.8], [0.5, 1, 0.45], [-1, -0.5, 0.05], [1, -0.45, 0.1]]))
_MOMENT, _DIGITISING = 2e-9, 0.0005  # Am², and m
_FIDGET_EVERY, _FIDGET, _KEPT = 20.0, np.repeat([0.00025, np.radians(0.15)], 3), 0.8  # s; m and radians
_SINKING, _SINKING_TIME = np.array([0.0, -0.0005, -0.0018, np.radians(-0.3), 0.0, 0.0]), 900.0
SLIP = 0.01 * unit(np.array([0.3, -0.5, -0.8, 0.0, 0.0, 0.0]))
_MOVING_TIME = 0.5  # seconds
_UNNOTICED = 2e-5  # m, or radians


def can_be_tracked(head: VirtualHead) -> bool:
    return head.has_meg and head.info["sfreq"] >= min(_FREQUENCIES)


class Motion:
    """Where the head is at any time, whatever was asked before. A `restless` one moves unprompted."""

    def __init__(self, centre: Array, rng: np.random.Generator, *, restless: bool) -> None:
        self._centre, self._rng, self._restless = centre, rng, restless
        self._times, self._fidgets = [0.0], [np.zeros(6)]
        self.slipped_at = math.inf

    def offsets(self, time: float) -> Array:
        """The shift of the head's centre, and its rotation vector, along the axes that it began with."""
        offsets = SLIP * np.interp(time - self.slipped_at, [0, _MOVING_TIME], [0, 1])
        if not self._restless:
            return np.asarray(offsets)
        while self._times[-1] <= time:
            self._times.append(self._times[-1] + _MOVING_TIME + self._rng.exponential(_FIDGET_EVERY))
            self._fidgets.append(_KEPT * self._fidgets[-1] + self._rng.normal(0, _FIDGET))
        after = max(int(np.searchsorted(self._times, time, "right")), 1)
        before, share = (
            self._fidgets[after - 1],
            np.interp(time - self._times[after], [-_MOVING_TIME, 0], [0, 1]),
        )
        sunk = _SINKING * -math.expm1(-time / _SINKING_TIME)
        return np.asarray(offsets + sunk + before + share * (self._fidgets[after] - before))

    def change(self, time: float) -> Array:
        """From the head's frame at the start to that at `time`."""
        offsets, moved = self.offsets(time), np.eye(4)
        moved[:3, :3] = turn = Rotation.from_rotvec(offsets[3:]).as_matrix()
        moved[:3, 3] = offsets[:3] + self._centre - turn @ self._centre
        return np.asarray(np.linalg.inv(moved))


class MovingHead:
    """`info` gets the coils' frequencies and digitised places, as a MEGIN header has them."""

    def __init__(
        self, head: VirtualHead, info: mne.Info, rng: np.random.Generator, *, restless: bool
    ) -> None:
        self._sfreq, self._channels = info["sfreq"], info["nchan"]
        self._model = SphereForward(mne.Info({**info, "bads": [], "projs": []}), head.sphere.for_fits, "meg")
        digitised = _digitised(info, head.sphere.centre)
        self._frequencies = next(own for rate, own in _FREQUENCIES.items() if self._sfreq >= rate)[
            : len(digitised)
        ]
        self._places = digitised - head.sphere.centre + rng.normal(0, _DIGITISING, digitised.shape)
        self._phases = rng.uniform(0, 2 * np.pi, len(digitised))
        self.info = _with_coils(info, digitised, self._frequencies)
        self.motion = Motion(head.sphere.centre, rng, restless=restless)
        self._last: tuple[Array, Array] | None = None  # offsets, and the coils' fields there

    def add_coils(self, block: SampleArray, first: int) -> None:
        """Their fields change evenly from the block's first sample to the next block's."""
        start, end = (self._coil_fields(sample / self._sfreq) for sample in (first, first + len(block)))
        phases = 2 * np.pi * np.outer((first + np.arange(len(block))) / self._sfreq, self._frequencies)
        waves, share = np.sin(phases + self._phases), np.arange(len(block))[:, None] / len(block)
        block += np.matmul(
            np.hstack([waves, waves * share], dtype=np.float32),
            np.vstack([start, end - start], dtype=np.float32),
        )

    def change_of_field(self, time: float, position: Array, moment: Array) -> Array:
        """What the movement adds to a dipole's field. A sphere gives that well enough for any head."""
        now, before = (model.readings(position[None])[0] for model in (self._moved(time), self._model))
        return self._as_channels(moment @ (now - before))

    def _moved(self, time: float) -> SphereForward:
        model = copy.copy(self._model)
        model.sensors = moved_sensors(model.sensors, self.motion.change(time), model.sphere.origin)
        return model

    def _coil_fields(self, time: float) -> Array:
        offsets = self.motion.offsets(time)
        if self._last is None or np.abs(offsets - self._last[0]).max() > _UNNOTICED:
            points = self._moved(time).sensors.points
            fields = [
                field_of_loop(_MOMENT * unit(place), points[:, :3].mT - place) for place in self._places
            ]
            self._last = offsets, self._as_channels(np.vecdot(fields, points[:, 4:].mT).sum(axis=1))
        return self._last[1]

    def _as_channels(self, readings: Array) -> Array:
        channels = np.zeros((*readings.shape[:-1], self._channels))
        channels[..., self._model.picks] = readings @ self._model.mixing.T
        return channels


def _digitised(info: mne.Info, centre: Array) -> Array:
    """The file's own coils, or else points of the scalp on the forehead and behind the ears."""
    coils, scalp = (
        np.array(
            [p["r"] for p in info["dig"] if p["kind"] == kind and p["coord_frame"] == FIFF.FIFFV_COORD_HEAD],
            float,
        )
        for kind in (FIFF.FIFFV_POINT_HPI, FIFF.FIFFV_POINT_EXTRA)
    )
    return (
        coils[: len(_PLACES)] if len(coils) > 3 else scalp[(unit(scalp - centre) @ _PLACES.T).argmax(axis=0)]
    )


def _with_coils(info: mne.Info, places: Array, frequencies: tuple[float, ...]) -> mne.Info:
    def points(of: Array, frame: int) -> list[dict[str, object]]:
        return [
            {"kind": FIFF.FIFFV_POINT_HPI, "ident": number, "r": place, "coord_frame": frame}
            for number, place in enumerate(of, 1)
        ]

    numbers, position = np.arange(1, len(places) + 1), info["dev_head_t"]
    in_device = points(apply_trans(np.linalg.inv(position["trans"]), places), FIFF.FIFFV_COORD_DEVICE)
    others = [point for point in info["dig"] if point["kind"] != FIFF.FIFFV_POINT_HPI]
    coils = [{"number": number, "coil_freq": each} for number, each in enumerate(frequencies, 1)]
    described = {
        "dig": sorted([*others, *points(places, FIFF.FIFFV_COORD_HEAD)], key=lambda point: point["kind"]),
        "hpi_meas": [{"hpi_coils": coils}],
        "hpi_results": [
            {"dig_points": in_device, "order": numbers, "used": numbers, "coord_trans": position}
        ],
        "hpi_subsystem": None,
    }
    return mne.Info({**info, **described})
