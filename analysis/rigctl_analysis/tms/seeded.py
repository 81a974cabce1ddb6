"""Waveforms of sources that another recording has placed."""

from collections.abc import Mapping

from rigctl_analysis.group.seeding import Landmark, aligned
from rigctl_analysis.sources import Average, Source, SourceFit, Space, Step, fit_steps
from rigctl_analysis.sources.placed import Placed
from rigctl_analysis.sources.steps import Window
from rigctl_analysis.sources.summary import Found, summarise


def seeded_fit(
    space: Space, average: Average, seeds: Mapping[str, Placed], window: Window, *, turn: bool
) -> SourceFit:
    """With `turn` the orientations are fitted to `window`; else they are kept. Signs follow the seeds."""
    sources = {name: Source(position=tuple(seed.position.tolist())) for name, seed in seeds.items()}
    steps = [Step(window=window, fit=sources)]
    found = {name: Found(seed, window, None, {}) for name, seed in seeds.items()}
    fit = fit_steps(space, average, steps) if turn else summarise(space, average, found, steps, None)
    return aligned(fit, {name: Landmark(*seed) for name, seed in seeds.items()})
