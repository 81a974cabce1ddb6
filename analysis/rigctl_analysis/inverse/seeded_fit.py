"""Waveforms of sources that another recording has placed."""

from collections.abc import Mapping

from .geometry import SourceGeometry
from .seeding import SeedSource, aligned
from .sequence import fit_steps
from .source_fit import SourceFit
from .steps import Source, Step, Window
from .summary import Found, summarise
from .whitened_forward import Average, WhitenedForward


def seeded_fit(
    space: WhitenedForward,
    average: Average,
    seeds: Mapping[str, SourceGeometry],
    window: Window,
    *,
    turn: bool,
) -> SourceFit:
    """With `turn` the orientations are fitted to `window`; else they are kept. Signs follow the seeds."""
    sources = {name: Source(position=tuple(seed.position.tolist())) for name, seed in seeds.items()}
    steps = [Step(window=window, fit=sources)]
    found = {name: Found(seed, window, None, {}) for name, seed in seeds.items()}
    fit = fit_steps(space, average, steps) if turn else summarise(space, average, found, steps, None)
    return aligned(fit, {name: SeedSource(*seed) for name, seed in seeds.items()})
