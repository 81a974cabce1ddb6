"""What source models, scans and uncertainty need of a head."""

from typing import Protocol

import mne

from rigctl_analysis.forward.sphere import Sphere

from ..arrays import Array


class LeadFields(Protocol):
    """One modality's view of a head. Positions are (count, 3), in metres in the head frame.

    `mixing` turns readings into the channels `picks` of `info`. It stands apart so that a whitener can be
    folded into it once. `sphere` gives the midline and the extent of grids, whatever the head's true shape.
    """

    info: mne.Info
    modality: str
    picks: list[int]
    mixing: Array
    sphere: Sphere

    def readings(self, positions: Array) -> Array:
        """Of 1 Am along x, y and z at each position: (count, 3, sensors)."""

    def slopes(self, positions: Array, moments: Array) -> Array:
        """How the readings change as each dipole moves along x, y and z: (count, 3, sensors)."""

    def confine(self, positions: Array) -> Array:
        """The nearest positions at which a source may lie."""

    def conductor(self) -> mne.bem.ConductorModel:
        """This head for the methods that are MNE's."""
