"""Waveforms of sources that another recording has placed."""

from collections.abc import Mapping

from rigctl_analysis.sources import Average, Source, SourceFit, Space, Step, fit_steps
from rigctl_analysis.sources.placed import Placed
from rigctl_analysis.sources.steps import Window
from rigctl_analysis.sources.summary import Found, summarise


def seeded_fit(
    space: Space, average: Average, seeds: Mapping[str, Placed], window: Window, *, turn: bool
) -> SourceFit:
    """With `turn` the orientations are fitted to `window`; else they are kept too."""
    sources = {name: Source(position=tuple(seed.position.tolist())) for name, seed in seeds.items()}
    steps = [Step(window=window, fit=sources)]
    if turn:
        return fit_steps(space, average, steps)
    found = {name: Found(seed, window, None, {}) for name, seed in seeds.items()}
    return summarise(space, average, found, steps, None)
