"""A fitted dipole, and how sure its position is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import mne
import numpy as np
from scipy.special import chdtri, fdtri

from ..arrays import Array, unit
from .noise import is_ad_hoc
from .whitened_forward import WhitenedForward, outside, span

CHI2_95_3D = 7.8147  # three degrees of freedom
# In standard deviations. The best of all positions and latencies reaches about 4.5 in pure noise.
CLEAR_DIPOLE = 5.5
FEWEST_SUB_AVERAGES = 4  # for a scatter in three dimensions
# How far a wrong head shape and coregistration move a dipole, as a standard deviation along each axis. By
# modality, and whether the shape is unknown. The benchmarks `certainty` and `realistic` check them.
_HEAD_ERRORS = {("meg", False): 0.002, ("meg", True): 0.004, ("eeg", False): 0.0055, ("eeg", True): 0.0085}
_STRAIGHT = 0.02  # metres over which a field changes about linearly with its source's position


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
    covariance: Array = field(compare=False, repr=False)  # of the position, 3 × 3, from noise alone
    plain_gof: float | None = None  # as `gof`, but not whitened
    # Along each axis. None where the noise is not known well enough to state any region: `covariance` and
    # `confidence_volume` are then only relative.
    head_error: float | None = None

    @classmethod
    def at(
        cls,
        time: float,
        position: Array,
        moment: Array,
        covariance: Array,
        sample: Array,
        residual: Array,
        space: WhitenedForward | None = None,
    ) -> Self:
        """`sample` and the `residual` that the fit leaves of it are in units of the average's noise.

        Without the `space` in which they are whitened there is no plain fit, and no region is stated.
        """
        where = position[None], moment[None], covariance[None]
        return cls.each([time], *where, sample[None], residual[None], space)[0]

    @classmethod
    def each(
        cls,
        times: Sequence[float] | Array,
        positions: Array,
        moments: Array,
        covariances: Array,
        samples: Array,
        residuals: Array,
        space: WhitenedForward | None,
    ) -> list[Self]:
        """As `at`, with a row for each time."""
        sizes = np.linalg.norm(moments, axis=1)
        orientations = (moments / np.where(sizes, sizes, 1.0)[:, None]).tolist()
        volumes = 4 / 3 * math.pi * np.sqrt(CHI2_95_3D**3 * np.linalg.det(covariances).clip(0))
        fits, strengths = (
            _explained(samples, residuals),
            np.sqrt(np.vecdot(samples, samples) / samples.shape[1]),
        )
        plain = _explained(samples @ space.plain.T, residuals @ space.plain.T) if space else None
        head_error = _head_error(space) if space else None
        return [
            cls(
                latency=float(time),
                position=tuple(positions[n].tolist()),
                orientation=tuple(orientations[n]),
                moment=float(sizes[n]),
                gof=fits[n],
                confidence_volume=float(volumes[n]),
                whitened_rms=float(strengths[n]),
                covariance=covariances[n],
                plain_gof=plain[n] if plain else None,
                head_error=head_error if covariances[n].any() else None,
            )
            for n, time in enumerate(times)
        ]

    @property
    def has_region(self) -> bool:
        return self.head_error is not None

    @property
    def radius(self) -> float | None:
        """The distance within which the true source lies 19 times in 20, the head model's error included."""
        if self.head_error is None:
            return None
        variances = np.linalg.eigvalsh(self.covariance) + self.head_error**2
        # The squared distance is a weighted sum of χ². Pearson's approximation matches three moments.
        first, second, third = ((variances**power).sum() for power in (1, 2, 3))
        freedom = second**3 / third**2
        return math.sqrt(first + third / second * (chdtri(freedom, 0.05) - freedom))

    def without_region(self) -> Self:
        return replace(self, head_error=None)

    def as_json(self) -> dict[str, Any]:
        radius = self.radius
        return {
            "latency_ms": self.latency * 1e3,
            "position_mm": [value * 1e3 for value in self.position],
            "orientation": list(self.orientation),
            "moment_nAm": self.moment * 1e9,
            "gof_percent": self.gof * 100,
            "plain_gof_percent": self.plain_gof and self.plain_gof * 100,
            "confidence_volume_mm3": self.confidence_volume * 1e9 if self.has_region else None,
            "covariance_mm2": (self.covariance * 1e6).tolist() if self.has_region else None,
            "radius_95_mm": radius and radius * 1e3,
            "whitened_rms": self.whitened_rms,
        }


def _explained(fields: Array, residuals: Array) -> list[float]:
    power = np.vecdot(fields, fields)
    return [*(1 - np.vecdot(residuals, residuals) / np.where(power, power, 1.0)).clip(0).tolist()]


def _head_error(space: WhitenedForward) -> float | None:
    if is_ad_hoc(space.noise):
        return None
    return max(_HEAD_ERRORS[head.modality, head.sphere.approximate] for head in space.heads)


def covariance_from_scatter(space: WhitenedForward, scatter: Array, position: Array, moment: Array) -> Array:
    """A position's covariance, from how far each sub-average's noise would pull it.

    `scatter` is whitened, and summed along the waveform that goes with `moment`. Nothing is assumed of the
    noise: it may be slow, rhythmic, or unlike the baseline's.
    """
    slopes = outside(space.slopes(position[None], moment[None])[0], span(space.leads(position[None])[0]))
    pulls, count = scatter @ np.linalg.pinv(slopes), len(scatter)
    # The scatter is itself an estimate, so Hotelling's limit takes the place of χ².
    limit = 3 * (count - 1) / (count - 3) * fdtri(3, count - 3, 0.95)
    covariance = pulls.T @ pulls * limit / CHI2_95_3D
    # A large region is curved, and an ellipsoid must be wider to hold it.
    return np.asarray(covariance * (1 + covariance.trace() / _STRAIGHT**2))


def noise_variance(
    space: WhitenedForward,
    samples: Array,
    nave: float,
    position: Array,
    moment: Array,
    waveform: Array,
    *others: Array,
) -> float:
    """The factor from a position's covariance in unit noise to that in an average without its trials.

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
