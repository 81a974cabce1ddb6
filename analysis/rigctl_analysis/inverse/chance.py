"""A source's goodness of fit among those of sources at random places (Aalto thesis, 3.7)."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, unit
from .geometry import fields_of, outside, span
from .search import explained
from .source_fit import SourceFit
from .whitened_forward import BRAIN, Average, WhitenedForward
from .windows import samples_in


class Chance(NamedTuple):
    """Of the whole model at one source's peak, with that source free to turn and the others held."""

    gof: float
    random: Array

    @property
    def percentile(self) -> float:
        return float(100 * np.mean(self.random < self.gof))


def against_chance(
    space: WhitenedForward, average: Average, fit: SourceFit, count: int, seed: int = 0
) -> dict[str, Chance]:
    rng = np.random.default_rng(seed)
    radii = BRAIN * space.sphere.radius * rng.random((count, 1)) ** (1 / 3)
    random = space.bases(space.confine(space.sphere.origin + radii * unit(rng.standard_normal((count, 3)))))
    chances = {}
    for name, source in fit.sources.items():
        sample = space.whiten(average.data[:, samples_in(average.times, (source.dipole.latency,) * 2)])
        held = fields_of(space, [other.placed for other in fit.sources.values() if other is not source])
        bases = np.concatenate([space.bases(source.placed.position[None]), random])
        misfits = (outside(sample, span(held)) ** 2).sum() - explained(bases, sample, held)
        gof = 1 - misfits / (sample**2).sum()
        chances[name] = Chance(float(gof[0]), gof[1:])
    return chances
