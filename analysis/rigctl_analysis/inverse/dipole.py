"""A fitted dipole, and the one rule for its confidence region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import mne
import numpy as np
from scipy.special import fdtri

from ..arrays import Array, unit
from .whitened_forward import WhitenedForward, outside, span

CHI2_95_3D = 7.8147  # three degrees of freedom
# In standard deviations. The best of all positions and latencies reaches about 4.5 in pure noise.
CLEAR_DIPOLE = 5.5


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

    @classmethod
    def at(
        cls, time: float, position: Array, moment: Array, covariance: Array, sample: Array, residual: Array
    ) -> Self:
        """`sample` and the `residual` that the fit leaves of it are in units of the average's noise."""
        power, size = float(sample @ sample), math.hypot(*moment)
        semi_axes_product = math.sqrt(CHI2_95_3D**3 * max(np.linalg.det(covariance), 0.0))
        return cls(
            latency=float(time),
            position=tuple(position.tolist()),
            orientation=tuple((moment / (size or 1.0)).tolist()),
            moment=size,
            gof=max(0.0, 1 - float(residual @ residual) / (power or 1.0)),
            confidence_volume=4 / 3 * math.pi * semi_axes_product,
            whitened_rms=math.sqrt(power / len(sample)),
            covariance=covariance,
        )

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


def noise_variance(
    space: WhitenedForward,
    samples: Array,
    nave: float,
    position: Array,
    moment: Array,
    waveform: Array,
    *others: Array,
) -> float:
    """The factor from a position's covariance in unit noise to its covariance in this average.

    A fit rests on the whitened `samples` summed along the source's `waveform`, which has unit length. In one
    sample, or in white noise, that sum has the variance 1 / nave. Filtered noise does not average out from
    sample to sample, and the brain's own, which is slow, least of all. So the variance is measured in what
    the fit leaves of the sum, in the patterns that sources all over the brain make: those are the patterns
    that move a dipole. `others` are the fields of the sources fitted or held with this one.
    """
    if len(samples) == 1:
        return 1 / nave
    # The fit has taken the noise out of these fields, so it cannot be measured in them.
    own = space.leads(position[None])[0], space.slopes(position[None], unit(moment)[None])[0]
    fitted = span(np.vstack([*own, *others]))
    if len(fitted) == space.rank:
        return 1 / nave
    weights, summed = outside(outside(space.brain_patterns, fitted).T, fitted), waveform @ samples
    measured = summed @ weights @ summed / weights.trace()
    # That rests on a few dozen patterns, so F takes the place of χ², with Satterthwaite's degrees of freedom.
    freedom = weights.trace() ** 2 / (weights**2).sum()
    return max(1 / nave, float(measured * 3 * fdtri(3, freedom, 0.95) / CHI2_95_3D))


def as_mne(dipoles: Sequence[Dipole], name: str | None = None) -> mne.Dipole:
    return mne.Dipole(
        times=[dipole.latency for dipole in dipoles],
        pos=[dipole.position for dipole in dipoles],
        amplitude=[dipole.moment for dipole in dipoles],
        ori=[dipole.orientation for dipole in dipoles],
        gof=[dipole.gof * 100 for dipole in dipoles],
        name=name,
    )
