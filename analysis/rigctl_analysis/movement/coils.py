"""Finds each head-position coil from its field, as a magnetic dipole in the device's frame."""

from collections.abc import Sequence
from functools import cached_property

import mne
import numpy as np

from ..arrays import Array, spread_directions, unit
from ..compiling import compiled
from ..forward.channels import removed_patterns, typical_noise
from ..forward.sensors import PackedSensors, placed_sensors
from ..forward.sphere import sphere_through

LEAST_FIT = 0.98  # as MaxFilter and MNE ask
_LONGEST_STEP, _ARRIVED, _MOST_STEPS = 0.01, 4e-4, 25  # m; each step squares the error that is left
_DEPTHS = (0.03, 0.055)  # m under the sensors, at which a coil is first sought
_DIRECTIONS = 150
_NOISY, _FLAT = 5.0, 0.01  # times the median noise


@compiled
def coil_fields(sensors: PackedSensors, places: Array, moments: Array) -> Array:
    """(coil, 6, sensor): the readings of 1 Am² along x, y and z, and the slopes of `moments`."""
    out = np.zeros((len(places), 6, sensors.counts[0]))
    for coil in range(len(places)):
        px, py, pz = places[coil, 0], places[coil, 1], places[coil, 2]
        mx, my, mz = moments[coil, 0], moments[coil, 1], moments[coil, 2]
        own = out[coil]
        for k in range(len(sensors.counts)):
            points = sensors.points[k]
            for s in range(sensors.counts[k]):
                ax, ay, az = points[0, s] - px, points[1, s] - py, points[2, s] - pz
                nx, ny, nz = points[4, s], points[5, s], points[6, s]
                over_a2 = 1 / (ax * ax + ay * ay + az * az)
                over_a3 = over_a2 * np.sqrt(over_a2)
                an, am = ax * nx + ay * ny + az * nz, ax * mx + ay * my + az * mz
                scale = 3 * over_a3 * over_a2
                own[0, s] += scale * an * ax - over_a3 * nx
                own[1, s] += scale * an * ay - over_a3 * ny
                own[2, s] += scale * an * az - over_a3 * nz
                along_a = 5 * an * am * over_a2 - (mx * nx + my * ny + mz * nz)
                own[3, s] += scale * (along_a * ax - am * nx - an * mx)
                own[4, s] += scale * (along_a * ay - am * ny - an * my)
                own[5, s] += scale * (along_a * az - am * nz - an * mz)
    return out


class CoilFitter:
    """Each fit starts where that coil was last found. `picks` are the good MEG channels."""

    def __init__(self, info: mne.Info, picks: Sequence[int], coils: int) -> None:
        self._picks, self._weights = list(picks), 1 / typical_noise(info, picks)
        self._sensors, mixing = placed_sensors(info, picks, np.eye(4))
        applied = mne.Info({**info, "projs": [each for each in info["projs"] if each["active"]]})
        removed = removed_patterns(applied, picks)
        self._mixing = np.ascontiguousarray((mixing - removed @ (removed.T @ mixing)).T)
        # Without references or projectors each channel is one sensor, and the product can be spared.
        self._order = mixing.argmax(axis=1) if np.count_nonzero(self._mixing) == len(picks) else None
        self._sites = np.unique(np.array([info["chs"][pick]["loc"][:3] for pick in picks]).round(3), axis=0)
        self._kinds = [self._weights == weight for weight in np.unique(self._weights)]
        self._places, self._moments = np.full((coils, 3), np.nan), np.ones((coils, 3))

    def whitened(self, patterns: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The patterns at unit length; the weights in them; and the power in each of one sample's noise.

        A dead or noisy channel has no weight.
        """
        weights, noise, patterns = self._weights.copy(), noise[self._picks], patterns[:, self._picks]
        # Beside a coil that moves quickly, what looks like noise is that coil's own signal.
        is_drowned = _NOISY * noise > np.abs(patterns).max(axis=0)
        for kind in self._kinds:
            usual = np.median(noise[kind])
            weights[kind & (((noise > _NOISY * usual) & is_drowned) | (noise <= _FLAT * usual))] = 0.0
        lengths = np.linalg.norm(patterns := patterns * weights, axis=1) + 1e-100
        return patterns / lengths[:, None], weights, ((noise * weights) ** 2).sum() / lengths**2

    def __call__(self, patterns: Array, weights: Array, is_running: np.ndarray) -> tuple[Array, Array]:
        """Of whitened patterns: each coil's place, or NaN if no dipole fits, and its goodness of fit."""
        fits = np.zeros(len(patterns))
        known = np.flatnonzero(is_running & np.isfinite(self._places[:, 0]))
        fits[known] = self._descend(known, patterns[known], weights)
        if len(lost := np.flatnonzero(is_running & (fits < LEAST_FIT))):
            self._guess(lost, patterns[lost])
            fits[lost] = self._descend(lost, patterns[lost], weights)
        self._places[fits < LEAST_FIT] = np.nan
        return self._places.copy(), fits

    def _descend(self, coils: np.ndarray, patterns: Array, weights: Array) -> Array:
        """Gauss-Newton steps, for all these coils at once."""
        places, moments = self._places[coils], self._moments[coils]
        for _ in range(_MOST_STEPS):
            design = self._fields(places, unit(moments)) * weights
            sizes = np.linalg.norm(design, axis=2, keepdims=True) + 1e-300
            design /= sizes
            along = design @ patterns[..., None]
            solved = np.linalg.solve(design @ design.mT + 1e-10 * np.eye(6), along)
            fits, solved = (solved * along).sum(axis=(1, 2)), (solved / sizes)[..., 0]
            steps = solved[:, 3:] / (np.vecdot(solved[:, :3], unit(moments))[:, None] + 1e-300)
            lengths = np.linalg.norm(steps, axis=1, keepdims=True)
            places, moments = places + unit(steps) * np.minimum(lengths, _LONGEST_STEP), solved[:, :3]
            if not (lengths > _ARRIVED).any():
                break
        self._places[coils], self._moments[coils] = places, moments
        return np.asarray(np.where(lengths[:, 0] <= _ARRIVED, fits, 0.0))

    def _guess(self, coils: np.ndarray, patterns: Array) -> None:
        places, spans, to_moments = self._grid
        along = spans @ patterns.T
        best = (along**2).sum(axis=1).argmax(axis=0)
        self._places[coils] = places[best]
        self._moments[coils] = np.vecdot(to_moments[best], along[best, None, :, np.arange(len(coils))])

    @cached_property
    def _grid(self) -> tuple[Array, Array, Array]:
        (centre, radius), directions = sphere_through(self._sites), spread_directions(_DIRECTIONS)
        places = np.vstack(
            [centre + (radius - depth) * directions[directions[:, 2] > -0.7] for depth in _DEPTHS]
        )
        places = places[np.linalg.norm(places[:, None] - self._sites, axis=2).min(axis=1) > _DEPTHS[0] / 2]
        spans, triangles = np.linalg.qr((self._fields(places, places)[:, :3] * self._weights).mT)
        return places, spans.mT, np.linalg.pinv(triangles)

    def _fields(self, places: Array, moments: Array) -> Array:
        readings = coil_fields(self._sensors, places, moments)
        if self._order is not None:
            return np.asarray(readings.take(self._order, axis=2))
        channels = readings.reshape(-1, len(self._mixing)) @ self._mixing
        return np.asarray(channels.reshape(len(places), 6, len(self._picks)))
