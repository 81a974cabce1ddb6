"""A fitted dipole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import mne
import numpy as np

from ..arrays import Array

CHI2_95_3D = 7.8147  # three degrees of freedom


@dataclass(frozen=True)
class Dipole:
    """SI units, head frame. The moment is never negative: the orientation carries the sign."""

    latency: float
    position: tuple[float, float, float]
    orientation: tuple[float, float, float]
    moment: float
    gof: float  # the share of the whitened field's power that it explains, 0 to 1
    confidence_volume: float  # of the ellipsoid that holds the position with 95 % confidence
    whitened_rms: float  # of the field; noise alone gives 1
    covariance: Array = field(compare=False, repr=False)  # of the position, 3 × 3

    def as_json(self) -> dict[str, float | list[float]]:
        return {
            "latency_ms": self.latency * 1e3,
            "position_mm": [value * 1e3 for value in self.position],
            "orientation": list(self.orientation),
            "moment_nAm": self.moment * 1e9,
            "gof_percent": self.gof * 100,
            "confidence_volume_mm3": self.confidence_volume * 1e9,
            "whitened_rms": self.whitened_rms,
        }


def confidence_volume(covariance: Array) -> float:
    return 4 / 3 * math.pi * math.sqrt(CHI2_95_3D**3 * max(np.linalg.det(covariance), 0.0))


def as_mne(dipoles: Sequence[Dipole], name: str | None = None) -> mne.Dipole:
    return mne.Dipole(
        times=[dipole.latency for dipole in dipoles],
        pos=[dipole.position for dipole in dipoles],
        amplitude=[dipole.moment for dipole in dipoles],
        ori=[dipole.orientation for dipole in dipoles],
        gof=[dipole.gof * 100 for dipole in dipoles],
        name=name,
    )
