"""Linear algebra on three rows. At this size plain loops beat BLAS, start no threads and compile quickly."""

import numpy as np

from ..arrays import Array
from ..forward.numerics import compiled

RIDGE = 1e-10  # of the trace
TINY = 1e-60


@compiled
def inner(three: Array, rows: Array) -> Array:
    """`three @ rows.T`. Loading is what takes the time, so each pass along `three` serves three rows."""
    out = np.empty((3, len(rows)))
    last = len(rows) - 1
    for i in range(0, len(rows), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        xi = yi = zi = xj = yj = zj = xk = yk = zk = 0.0
        for column in range(rows.shape[1]):
            x, y, z = three[0, column], three[1, column], three[2, column]
            at_i, at_j, at_k = rows[i, column], rows[j, column], rows[k, column]
            xi, yi, zi = xi + x * at_i, yi + y * at_i, zi + z * at_i
            xj, yj, zj = xj + x * at_j, yj + y * at_j, zj + z * at_j
            xk, yk, zk = xk + x * at_k, yk + y * at_k, zk + z * at_k
        out[0, i], out[1, i], out[2, i] = xi, yi, zi
        out[0, j], out[1, j], out[2, j] = xj, yj, zj
        out[0, k], out[1, k], out[2, k] = xk, yk, zk
    return out


@compiled
def blend(weights: Array, rows: Array) -> Array:
    """`weights @ rows`"""
    out = np.zeros(rows.shape[1])
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            out[column] += weights[row] * rows[row, column]
    return out


@compiled
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@compiled
def plus(start: Array, factor: float, vector: Array) -> Array:
    """`start + factor * vector`"""
    out = np.empty(len(start))
    for index in range(len(start)):
        out[index] = start[index] + factor * vector[index]
    return out


@compiled
def resized(vector: Array, length: float) -> Array:
    return plus(np.zeros(len(vector)), length / np.sqrt(dot(vector, vector) + TINY), vector)


@compiled
def solve(gram: Array, right: Array) -> Array:
    """`gram⁻¹ @ right`. The ridge lets `gram` be singular, as it is for MEG's silent radial moment."""
    ridge = RIDGE * (gram[0, 0] + gram[1, 1] + gram[2, 2]) + TINY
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


@compiled
def apply(three: Array, vector: Array) -> Array:
    """`three @ vector`"""
    out = np.empty(3)
    for row in range(3):
        out[row] = dot(three[row], vector)
    return out


@compiled
def inverse(gram: Array) -> Array:
    out = np.zeros((3, 3))
    for row in range(3):
        out[row, row] = 1.0
        out[row, 0], out[row, 1], out[row, 2] = solve(gram, out[row])
    return out
