"""Gives all averages one head position: the mean over their trials."""

from collections import defaultdict
from functools import partial

import mne
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.model import SphereForward
from ..movement import Compensation, HeadPath, displacement, mean_position

_NEGLIGIBLE = 0.001  # m; less than the error of any coregistration
_LIVE_DRIFT = 0.002  # m by which the mean may move before the live head model follows it
_SAME = 0.0005  # m within which a matrix serves again
_Change = tuple[list[int], Array]  # channels, and the matrix that gives what to add to them


class CommonPosition:
    """An average whose own trials had the head elsewhere is brought there."""

    def __init__(self, info: mne.Info, path: HeadPath | None) -> None:
        self._info, self._path = info, path
        self.position: Array | None = None  # None while the header's holds
        self._samples: dict[str, list[int]] = defaultdict(list)
        self._compensation: tuple[bytes, Compensation | None] | None = None  # for these bad channels
        self._matrices: dict[str | None, tuple[Array, Array]] = {}  # each with the position that it is for

    def add(self, condition: str, sample: int) -> None:
        self._samples[condition].append(sample)

    def renew(self, *, exactly: bool) -> bool:
        """Returns whether `position` has changed."""
        if not (self._path and self._path.is_informative):
            return False
        samples = [sample for own in self._samples.values() for sample in own]
        mean = mean_position(self._path.at(samples)) if samples else self._path.positions[-1]
        if not (exactly or self.position is None or displacement(mean, self.position) > _LIVE_DRIFT):
            return False
        self.position, self._compensation = mean, None
        return True

    def distance(self, condition: str) -> float:
        """How far this condition's average is moved, in metres."""
        if self._path is None or self.position is None or not self._samples[condition]:
            return 0.0
        distance = float(displacement(mean_position(self._path.at(self._samples[condition])), self.position))
        return distance if distance >= _NEGLIGIBLE else 0.0

    def of_average(self, condition: str, data: Array, bad: NDArray[np.bool_]) -> Array:
        """The last axis of `data` is the channels, to which the projectors have been applied."""
        return _changed(data, self._change(condition, self._samples[condition], bad))

    def of_trial(self, sample: int, data: Array, bad: NDArray[np.bool_]) -> Array:
        return _changed(data, self._change(None, [sample], bad))

    def weights_before(self, condition: str, weights: Array, bad: NDArray[np.bool_]) -> Array:
        """Those that give of the recorded channels what `weights` give of the moved ones."""
        change = self._change(condition, self._samples[condition], bad)
        return _changed(weights, change and (change[0], change[1].T))

    def _change(self, key: str | None, samples: list[int], bad: NDArray[np.bool_]) -> _Change | None:
        if self._path is None or self.position is None:
            return None
        distance_to = partial(displacement, own := mean_position(self._path.at(samples)))
        if distance_to(self.position) < _NEGLIGIBLE or not (compensation := self._compensation_for(bad)):
            return None
        if key not in self._matrices or distance_to(self._matrices[key][0]) > _SAME:
            self._matrices[key] = own, compensation.matrix(own)
        return compensation.picks, self._matrices[key][1]

    def _compensation_for(self, bad: NDArray[np.bool_]) -> Compensation | None:
        if self._compensation is None or self._compensation[0] != bad.tobytes():
            bads = np.array(self._info["ch_names"])[bad].tolist()
            position = mne.Transform("meg", "head", self.position)
            try:
                model = SphereForward(
                    mne.Info({**self._info, "bads": bads, "dev_head_t": position}), None, "meg"
                )
            except AnalysisError:  # the dipole says what is wrong with the sensors
                model = None
            self._compensation, self._matrices = (bad.tobytes(), Compensation(model) if model else None), {}
        return self._compensation[1]


def _changed(data: Array, change: _Change | None) -> Array:
    if change is None:
        return data
    picks, moved = change[0], data.copy()
    moved[..., picks] += data[..., picks] @ change[1]
    return moved
