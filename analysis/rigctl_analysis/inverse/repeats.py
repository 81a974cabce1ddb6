"""Fits the whole model again, to slightly different data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .sequence import fit_steps
from .source_fit import SourceFit
from .steps import Step
from .whitened_forward import Average, WhitenedForward

MOST_SHIFT, MOST_TURN = 0.005, np.radians(15)


class Stability(NamedTuple):
    shift: float
    turn: float  # radians

    @property
    def stable(self) -> bool:
        return bool(self.shift <= MOST_SHIFT and self.turn <= MOST_TURN)


def stability(space: WhitenedForward, average: Average, fit: SourceFit, nudge: float) -> dict[str, Stability]:
    """The largest changes when all windows come earlier, later, wider or narrower (Hoechstetter, 2.3.5)."""
    times = average.times
    nudge = max(nudge, float(np.diff(times).max(initial=0.0)))  # less would change no sample

    def nudged(step: Step, early: int, late: int) -> Step:
        start, end = np.clip(np.add(step.window, (early * nudge, late * nudge)), times[0], times[-1]).tolist()
        return replace(step, window=(start, end)) if start <= end else step

    refits = [
        fit_steps(space, average, [nudged(step, early, late) for step in fit.steps], fit.side)
        for early in (-1, 1)
        for late in (-1, 1)
    ]
    found = {}
    for name, source in fit.sources.items():
        (position, axes), others = source.placed, [refit.sources[name].placed for refit in refits]
        cosine = min(abs(other.axes[0] @ axes[0]) for other in others) if len(axes) == 1 else 1.0
        shift = max(np.linalg.norm(other.position - position) for other in others)
        found[name] = Stability(float(shift), float(np.arccos(min(cosine, 1.0))))
    return found


def split_half(
    space: WhitenedForward, halves: tuple[Average, Average], fit: SourceFit
) -> dict[str, list[float]]:
    """How far each half of the trials puts a source from where all trials do (Buchner et al. 1995)."""
    refits = [fit_steps(space, half, fit.steps, fit.side) for half in halves]
    return {
        name: [
            float(np.linalg.norm(r.sources[name].placed.position - source.placed.position)) for r in refits
        ]
        for name, source in fit.sources.items()
        if source.evidence
    }
