"""CTF's electronics find the three coils themselves, and record their places as channels."""

from typing import Self

import mne
import numpy as np

from ..arrays import Array

_NAMES = [f"HLC00{coil}{axis}" for coil in "123" for axis in "123"]  # nasion, left and right ear
# CTF's dewar frame is turned by 45° against MNE's device frame, and its origin is 190 mm higher.
_TURN, _SHIFT = np.array([[1, -1, 0], [1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5, np.array([0.0, 0.0, 0.19])
_NEAREST, _FARTHEST = 0.04, 0.3  # m between two coils on a head


class CtfCoils:
    def __init__(self, channels: list[int]) -> None:
        self.channels = channels

    @classmethod
    def of(cls, info: mne.Info) -> Self | None:
        names = [name[: len(_NAMES[0])] for name in info["ch_names"]]
        return cls([names.index(name) for name in _NAMES]) if set(_NAMES) <= set(names) else None

    def places(self, sample: Array) -> Array | None:
        """In the device's frame. None while head localisation is off, and the channels are zero."""
        places = sample[self.channels].reshape(3, 3) @ _TURN.T + _SHIFT
        sides = np.linalg.norm(places - np.roll(places, 1, axis=0), axis=1)
        return places if ((sides > _NEAREST) & (sides < _FARTHEST)).all() else None
