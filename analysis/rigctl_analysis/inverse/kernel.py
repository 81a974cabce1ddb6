"""The compiled fit of one dipole in a sphere.

It is a Gauss-Newton descent on the position, with the moment solved for at every step (variable projection).
Data are whitened, one sample a row. Positions count from the sphere's origin.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..compiling import compiled, compiled_part
from ..forward.fields import lead, slope
from ..forward.sensors import PackedSensors

_LONGEST_STEP = 0.02
_SHORTEST_STEP = 1e-6
_LEAST_GAIN = 1e-5  # of the misfit: a twentieth of a standard error on 300 channels
_MOST_STEPS = 100


class KernelProblem(NamedTuple):
    sensors: PackedSensors
    whitener: Array  # from the sensors' readings to whitened channels, with zeros below its diagonal
    band: int  # how many of its diagonals are not zero: 1 for independent noise
    reach: float


class KernelFit(NamedTuple):
    """The best dipole at one position. At sample t its moment is `moment * waveform[t]`."""

    position: Array
    moment: Array
    waveform: Array  # of unit length
    lead: Array
    residual: Array  # of the samples summed with the waveform's weights
    explained: float


@compiled
def descend(problem: KernelProblem, samples: Array, start: Array) -> tuple[KernelFit, Array]:
    """The dipole that best explains all samples together, and its position's covariance in unit noise."""
    source = _source_at(problem, samples, start)
    information, downhill = _linearise(problem, source)
    for _ in range(_MOST_STEPS):
        step = _step(source.position, information, downhill, problem.reach)
        if dot(step, downhill) <= _LEAST_GAIN * dot(source.residual, source.residual):
            break
        length = min(np.sqrt(dot(step, step)), _LONGEST_STEP)
        while length > _SHORTEST_STEP:
            position = plus(source.position, 1.0, resized(step, length))
            if dot(position, position) > problem.reach**2:
                position = resized(position, problem.reach)
            trial = _source_at(problem, samples, position)
            if trial.explained > source.explained:
                break
            length /= 3
        else:
            break
        source = trial
        information, downhill = _linearise(problem, source)
    return source, inverse(information)


@compiled_part
def _source_at(problem: KernelProblem, samples: Array, position: Array) -> KernelFit:
    fields = _whitened(problem, lead(problem.sensors, position))
    gram, overlaps = inner(fields, fields), inner(fields, samples)
    waveform = _strongest_waveform(gram, overlaps)
    moment = solve(gram, product(overlaps, waveform))
    summed = blend(waveform, samples)
    residual = plus(summed, -1.0, blend(moment, fields))
    return KernelFit(
        position, moment, waveform, fields, residual, dot(summed, summed) - dot(residual, residual)
    )


@compiled_part
def _whitened(problem: KernelProblem, three: Array) -> Array:
    return banded_inner(three, problem.whitener, 1, problem.band)


@compiled_part
def _strongest_waveform(gram: Array, overlaps: Array) -> Array:
    """The time course of the orientation that explains most, by power iteration."""
    if overlaps.shape[1] == 1:
        return np.ones(1)
    waveform = plus(plus(overlaps[0], 0.7, overlaps[1]), 0.4, overlaps[2])  # any start off the axes will do
    power = 0.0
    for _ in range(1000):
        waveform = blend(solve(gram, product(overlaps, resized(waveform, 1.0))), overlaps)
        previous, power = power, dot(waveform, waveform)
        if power - previous <= 1e-12 * power:
            break
    return resized(waveform, 1.0)


@compiled_part
def _linearise(problem: KernelProblem, source: KernelFit) -> tuple[Array, Array]:
    """The normal equations for a move, counting only changes that no new moment could make."""
    slopes = _whitened(problem, slope(problem.sensors, source.position, source.moment))
    gram, overlaps = inner(source.lead, source.lead), inner(slopes, source.lead)
    for axis in range(3):
        mimicked = blend(solve(gram, overlaps[axis]), source.lead)
        for channel in range(len(mimicked)):
            slopes[axis, channel] -= mimicked[channel]
    return inner(slopes, slopes), product(slopes, source.residual)


@compiled_part
def _step(position: Array, information: Array, downhill: Array, reach: float) -> Array:
    """The Gauss-Newton step, or the best one along the edge of the head if that would lead out."""
    step = solve(information, downhill)
    if dot(position, position) < (reach - _SHORTEST_STEP) ** 2 or dot(step, position) <= 0:
        return step
    outward = solve(information, position)
    return plus(step, -dot(step, position) / dot(outward, position), outward)


# Linear algebra on three rows. At this size plain loops beat BLAS, start no threads and compile quickly.

_RIDGE = 1e-10  # of the trace
_TINY = 1e-60


@compiled_part
def inner(three: Array, rows: Array) -> Array:
    """`three @ rows.T`"""
    return banded_inner(three, rows, 0, rows.shape[1])


@compiled_part
def banded_inner(three: Array, rows: Array, slant: int, band: int) -> Array:
    """Row i is zero outside `band` columns from `slant * i` on.

    Loading is what takes the time, so each pass along `three` serves three rows.
    """
    out = np.empty((3, len(rows)))
    last = len(rows) - 1
    for i in range(0, len(rows), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        xi = yi = zi = xj = yj = zj = xk = yk = zk = 0.0
        # Unsigned, or the test for a negative index would keep it from becoming vector instructions.
        for column in range(np.uint64(slant * i), np.uint64(min(slant * k + band, rows.shape[1]))):
            x, y, z = three[0, column], three[1, column], three[2, column]
            at_i, at_j, at_k = rows[i, column], rows[j, column], rows[k, column]
            xi, yi, zi = xi + x * at_i, yi + y * at_i, zi + z * at_i
            xj, yj, zj = xj + x * at_j, yj + y * at_j, zj + z * at_j
            xk, yk, zk = xk + x * at_k, yk + y * at_k, zk + z * at_k
        out[0, i], out[1, i], out[2, i] = xi, yi, zi
        out[0, j], out[1, j], out[2, j] = xj, yj, zj
        out[0, k], out[1, k], out[2, k] = xk, yk, zk
    return out


@compiled_part
def blend(weights: Array, rows: Array) -> Array:
    """`weights @ rows`"""
    out = np.zeros(rows.shape[1])
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            out[column] += weights[row] * rows[row, column]
    return out


@compiled_part
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@compiled_part
def plus(start: Array, factor: float, vector: Array) -> Array:
    """`start + factor * vector`"""
    out = np.empty(len(start))
    for index in range(len(start)):
        out[index] = start[index] + factor * vector[index]
    return out


@compiled_part
def resized(vector: Array, length: float) -> Array:
    return plus(np.zeros(len(vector)), length / np.sqrt(dot(vector, vector) + _TINY), vector)


@compiled_part
def solve(gram: Array, right: Array) -> Array:
    """`gram⁻¹ @ right`. The ridge lets `gram` be singular, as it is for MEG's silent radial moment."""
    ridge = _RIDGE * (gram[0, 0] + gram[1, 1] + gram[2, 2]) + _TINY
    # gram = L D Lᵀ, with ones on the diagonal of L.
    d0 = gram[0, 0] + ridge
    l10, l20 = gram[1, 0] / d0, gram[2, 0] / d0
    d1 = gram[1, 1] + ridge - l10 * gram[1, 0]
    l21 = (gram[2, 1] - l20 * gram[1, 0]) / d1
    d2 = gram[2, 2] + ridge - l20 * gram[2, 0] - l21 * l21 * d1
    forward1 = right[1] - l10 * right[0]
    out = np.empty(3)
    out[2] = (right[2] - l20 * right[0] - l21 * forward1) / d2
    out[1] = forward1 / d1 - l21 * out[2]
    out[0] = right[0] / d0 - l10 * out[1] - l20 * out[2]
    return out


@compiled_part
def product(three: Array, vector: Array) -> Array:
    """`three @ vector`"""
    out = np.empty(3)
    for row in range(3):
        out[row] = dot(three[row], vector)
    return out


@compiled_part
def inverse(gram: Array) -> Array:
    out = np.zeros((3, 3))
    for row in range(3):
        out[row, row] = 1.0
        out[row, 0], out[row, 1], out[row, 2] = solve(gram, out[row])
    return out
