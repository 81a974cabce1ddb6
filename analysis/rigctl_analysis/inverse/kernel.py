"""Gauss-Newton descent on the position, with the moment solved for at every step (variable projection).

Data are whitened, one sample a row. Positions count from the sphere's origin.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..forward.fields import lead, slope
from ..forward.numerics import compiled
from ..forward.sensors import Sensors
from .algebra import apply, blend, dot, inner, inverse, plus, resized, solve

LONGEST_STEP = 0.02
SHORTEST_STEP = 1e-6
LEAST_GAIN = 1e-5  # of the misfit: a twentieth of a standard error on 300 channels
MOST_STEPS = 100


class Problem(NamedTuple):
    sensors: Sensors
    whitener: Array  # from the sensors' readings to whitened channels
    reach: float


class Source(NamedTuple):
    """The best dipole at one position. At sample t its moment is `moment * waveform[t]`."""

    position: Array
    moment: Array
    waveform: Array  # of unit length
    lead: Array
    residual: Array  # of the samples summed with the waveform's weights
    explained: float


@compiled
def descend(problem: Problem, samples: Array, start: Array) -> tuple[Source, Array]:
    """The dipole that best explains all samples together, and its position's covariance in unit noise."""
    source = _source_at(problem, samples, start)
    information, downhill = _linearise(problem, source)
    for _ in range(MOST_STEPS):
        step = _step(source.position, information, downhill, problem.reach)
        if dot(step, downhill) <= LEAST_GAIN * dot(source.residual, source.residual):
            break
        length = min(np.sqrt(dot(step, step)), LONGEST_STEP)
        while length > SHORTEST_STEP:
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


@compiled
def _source_at(problem: Problem, samples: Array, position: Array) -> Source:
    fields = inner(lead(problem.sensors, position), problem.whitener)
    gram, overlaps = inner(fields, fields), inner(fields, samples)
    waveform = _strongest_waveform(gram, overlaps)
    moment = solve(gram, apply(overlaps, waveform))
    summed = blend(waveform, samples)
    residual = plus(summed, -1.0, blend(moment, fields))
    return Source(position, moment, waveform, fields, residual, dot(summed, summed) - dot(residual, residual))


@compiled
def _strongest_waveform(gram: Array, overlaps: Array) -> Array:
    """The time course of the orientation that explains most, by power iteration."""
    if overlaps.shape[1] == 1:
        return np.ones(1)
    waveform = plus(plus(overlaps[0], 0.7, overlaps[1]), 0.4, overlaps[2])  # any start off the axes will do
    power = 0.0
    for _ in range(1000):
        waveform = blend(solve(gram, apply(overlaps, resized(waveform, 1.0))), overlaps)
        previous, power = power, dot(waveform, waveform)
        if power - previous <= 1e-12 * power:
            break
    return resized(waveform, 1.0)


@compiled
def _linearise(problem: Problem, source: Source) -> tuple[Array, Array]:
    """The normal equations for a move, counting only changes that no new moment could make."""
    slopes = inner(slope(problem.sensors, source.position, source.moment), problem.whitener)
    gram, overlaps = inner(source.lead, source.lead), inner(slopes, source.lead)
    for axis in range(3):
        mimicked = blend(solve(gram, overlaps[axis]), source.lead)
        for channel in range(len(mimicked)):
            slopes[axis, channel] -= mimicked[channel]
    return inner(slopes, slopes), apply(slopes, source.residual)


@compiled
def _step(position: Array, information: Array, downhill: Array, reach: float) -> Array:
    """The Gauss-Newton step, or the best one along the edge of the head if that would lead out."""
    step = solve(information, downhill)
    if dot(position, position) < (reach - SHORTEST_STEP) ** 2 or dot(step, position) <= 0:
        return step
    outward = solve(information, position)
    return plus(step, -dot(step, position) / dot(outward, position), outward)
