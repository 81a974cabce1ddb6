"""From the places of the coils in the device's frame to the position of the head that they are taped to."""

from functools import cache
from itertools import combinations, permutations, product
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.special import softmax

from ..arrays import Array

FEWEST_COILS = 3
_DIGITISING, _FITTING = 0.002, 0.0005  # m by which each coordinate of a coil errs
_BLUR = 0.3  # and by this share of the head's last step, during which their signals mix
_USUAL_TURN, _LARGEST_TURN = np.radians(25), np.radians(70)  # from the header's position
_WORST_MATCH, _WORST_ERROR = 0.006, 0.003  # m, as the root mean square over the coils
# The logarithm of the odds against a coil's being wrong: in a first fit, later on, and if it was just before.
_MISPLACED, _LOOSE, _STILL_LOOSE = 6.0, 5.0, 2.0


class RigidFit(NamedTuple):
    position: Array
    error: float
    weights: Array  # of each coil, from 0 to 1


def digitised_coils(info: mne.Info) -> Array:
    """In the head frame, in any order. CTF and others tape their coils to the fiducials."""
    points = [point for point in info["dig"] or () if point["coord_frame"] == FIFF.FIFFV_COORD_HEAD]
    coils, fiducials = (
        [point["r"] for point in points if point["kind"] == kind]
        for kind in (FIFF.FIFFV_POINT_HPI, FIFF.FIFFV_POINT_CARDINAL)
    )
    fitted = [
        apply_trans(info["dev_head_t"], point["r"])
        for result in info["hpi_results"][-1:]
        for point in result.get("dig_points", ())
        if info["dev_head_t"]
    ]
    chosen = next((each for each in (coils, fitted, fiducials) if len(each) >= FEWEST_COILS), [])
    return np.array(chosen, float).reshape(-1, 3)


class RigidCoils:
    """The first fit goes by the digitised coils, and all later ones by where that one found them.

    The digitiser's error thus enters once, and leaving a coil out does not move the head.
    """

    def __init__(self, info: mne.Info) -> None:
        self._digitised = digitised_coils(info)
        self._header: Array | None = info["dev_head_t"]["trans"] if info["dev_head_t"] else None
        self._places: Array | None = None  # in the head frame
        self._weights: Array = np.empty(0)
        self._found: Array = np.empty(0)  # where each was last
        self.is_unmatched = False  # the coils are not where they were digitised, so the header is trusted

    @property
    def is_digitised(self) -> bool:
        return bool(len(self._digitised))

    def __call__(self, found: Array) -> RigidFit | None:
        """`found` is (coil, 3), with NaN for a coil that is not seen."""
        is_seen = np.isfinite(found[:, 0])
        if self._places is None and is_seen.sum() >= FEWEST_COILS:
            start = self._match(found[is_seen])
            self.is_unmatched = start is None
            if (start := self._header if start is None else start) is not None:
                self._places, self._weights, self._found = (
                    apply_trans(start, found),
                    np.ones(len(found)),
                    found,
                )
        if self._places is None:
            return None
        known = np.flatnonzero(is_seen & np.isfinite(self._places[:, 0]))
        if len(known) < FEWEST_COILS:
            return None
        # Each set of coils counts by how likely it is to be the one that is still in place. So a coil that
        # works loose fades out, and the path has no step.
        sets = _sets(len(known))
        misfits = (_rigid(found[known], self._places[known], sets)[1] * sets).sum(axis=1)
        step = np.nan_to_num(np.median(np.linalg.norm(found - self._found, axis=1)[known]))
        self._found = np.where(is_seen[:, None], found, self._found)
        odds = np.where(self._weights[known] < 0.5, _STILL_LOOSE, _LOOSE)
        weights = softmax(-misfits / (2 * (_FITTING**2 + (_BLUR * step) ** 2)) - (1 - sets) @ odds) @ sets
        position, squares = _rigid(found[known], self._places[known], weights)
        if (error := float(np.sqrt(weights @ squares / weights.sum()))) > _WORST_ERROR:
            return None
        self._weights = np.zeros(len(found))
        self._weights[known] = weights
        is_new = is_seen & np.isnan(self._places[:, 0])
        self._places[is_new] = apply_trans(position, found[is_new])
        return RigidFit(position, error, self._weights)

    def _match(self, found: Array) -> Array | None:
        """Nothing says reliably which digitised point is which coil, so every pairing is tried."""
        most, best = min(len(found), len(self._digitised)), (np.inf, None)
        for size in range(max(most - 1, FEWEST_COILS), most + 1):
            orders = np.array(list(permutations(range(len(self._digitised)), size)))
            for coils in map(list, combinations(range(len(found)), size)):
                positions, squares = _rigid(found[coils], self._digitised[orders], np.ones(orders.shape))
                upright = np.eye(3) if self._header is None else self._header[:3, :3]
                turns = np.arccos(((positions[:, :3, :3] * upright).sum(axis=(1, 2)) / 2 - 0.5).clip(-1, 1))
                costs = (squares.sum(axis=1) / _DIGITISING**2 + (turns / _USUAL_TURN) ** 2) / 2
                costs[(squares.mean(axis=1) > _WORST_MATCH**2) | (turns > _LARGEST_TURN)] = np.inf
                if (cost := costs.min() + _MISPLACED * (most - size)) < best[0]:
                    best = cost, positions[costs.argmin()]
        return best[1]


@cache
def _sets(coils: int) -> Array:
    return np.array([each for each in product((0.0, 1.0), repeat=coils) if sum(each) >= FEWEST_COILS])


def _rigid(found: Array, places: Array, weights: Array) -> tuple[Array, Array]:
    """The transforms that take `found` nearest to `places` (Kabsch 1976), and the squared distances."""
    shares = (weights / weights.sum(axis=-1, keepdims=True))[..., None]
    here, there = ((shares * points).sum(axis=-2, keepdims=True) for points in (found, places))
    left, _, right = np.linalg.svd((places - there).mT @ (shares * (found - here)))
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    positions = np.zeros((*weights.shape[:-1], 4, 4))
    positions[..., :3, :3], positions[..., 3, 3] = (turns := left @ right), 1.0
    positions[..., :3, 3] = (shifts := there - here @ turns.mT)[..., 0, :]
    return positions, ((found @ turns.mT + shifts - places) ** 2).sum(axis=-1)
