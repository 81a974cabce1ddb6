"""Linear algebra on three rows. At this size plain loops beat BLAS, start no threads and compile quickly."""

import numpy as np

from rigctl_analysis.forward.numerics import Array, compiled

RIDGE = 1e-10  # of the trace
TINY = 1e-100


@compiled
def inner(three: Array, rows: Array) -> Array:
    """`three @ rows.T`, in one pass over `rows`."""
    out = np.empty((3, len(rows)))
    for row in range(len(rows)):
        x = y = z = 0.0
        for column in range(rows.shape[1]):
            value = rows[row, column]
            x += three[0, column] * value
            y += three[1, column] * value
            z += three[2, column] * value
        out[0, row], out[1, row], out[2, row] = x, y, z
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
    """`gram⁻¹ @ right`. A direction that the sensors cannot see, such as radial in MEG, comes out zero."""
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
