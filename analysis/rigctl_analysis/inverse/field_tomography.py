"""Magnetic field tomography: a minimum norm that is reweighted, again and again, by its own modulus.

Each sample is solved on its own. With lead fields L, data b and weights w, a pass gives the currents
J = w Lᵀ (L w Lᵀ + ζ)⁻¹ b, and the next pass has w = |J|. The prior is in L: at each position it holds
orthonormal fields, so that no depth and no orientation is favoured.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve
from scipy.spatial import KDTree

from ..arrays import Array, Window
from ..errors import AnalysisError
from ..forward.sphere import Sphere
from .whitened_forward import Average, WhitenedForward
from .windows import samples_in

ITERATIONS = 30
ZETA = 3.0  # standard deviations of the noise: a field that stands out by less fades away
LEAST_ZETA = 0.02  # of the data's size, for the errors of grid and head
FAINT_PATTERN = 1e-4  # of the strongest pattern's power
FAINT_CURRENT = 1e-5  # of the strongest current; such a position is dropped from later passes
LEAST_PEAK = 0.2  # of the highest


@dataclass(frozen=True, kw_only=True, eq=False)
class Tomogram:
    positions: Array
    spacing: float
    sphere: Sphere
    times: Array
    strengths: Array  # (positions, times): |J|, each one's field in standard deviations of the noise
    moments: Array  # the same currents in Am
    strongest: int  # the sample with the most whitened power

    def peaks(self, sample: int) -> Array:
        """The positions of the local maxima, highest first."""
        sizes = self.strengths[:, sample]
        high = np.flatnonzero(sizes > LEAST_PEAK * sizes.max())
        around = KDTree(self.positions).query_ball_point(self.positions[high], 1.8 * self.spacing)
        tops = [index for index, near in zip(high, around, strict=True) if sizes[index] >= sizes[near].max()]
        return self.positions[sorted(tops, key=lambda index: -sizes[index])]


def tomography(
    space: WhitenedForward, average: Average, window: Window, spacing: float, iterations: int = ITERATIONS
) -> Tomogram:
    within, positions = samples_in(average.times, window), space.lattice(spacing)
    leads = space.leads(positions)
    fields = space.visible(leads) @ leads
    gains = np.linalg.norm(fields, axis=-1)
    flat = (fields / gains[..., None]).reshape(-1, space.rank)
    powers, patterns = np.linalg.eigh(flat.T @ flat)
    patterns = patterns[:, powers > FAINT_PATTERN * powers[-1]]
    bases = (flat @ patterns).reshape(*gains.shape, -1)
    samples = space.whiten(average.data[:, within]) @ patterns * np.sqrt(average.nave)
    if not samples.any(axis=1).all():
        raise AnalysisError("The data are all zero at some time of the window. Choose another window.")
    currents = np.array([_currents(bases, sample, iterations) for sample in samples])
    return Tomogram(
        positions=positions,
        spacing=spacing,
        sphere=space.sphere,
        times=average.times[within],
        strengths=np.linalg.norm(currents, axis=-1).T,
        moments=np.linalg.norm(currents / gains, axis=-1).T / np.sqrt(average.nave),
        strongest=int(np.linalg.norm(samples, axis=1).argmax()),
    )


def _currents(bases: Array, sample: Array, iterations: int) -> Array:
    size = float(np.linalg.norm(sample))
    ridge = max(ZETA, LEAST_ZETA * size) * np.eye(len(sample))
    weights = np.full(len(bases), size / len(bases))
    for _ in range(iterations + 1):
        live = weights > FAINT_CURRENT * weights.max()
        roots = np.sqrt(weights[live])[:, None]
        scaled = (bases[live] * roots[..., None]).reshape(-1, len(sample))
        expansion = solve(scaled.T @ scaled + ridge, sample, assume_a="pos")
        currents = np.zeros(bases.shape[:2])
        currents[live] = roots * (scaled @ expansion).reshape(len(roots), -1)
        weights = np.linalg.norm(currents, axis=1)
    return currents
