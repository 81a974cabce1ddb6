"""The singular values and eigenmaps of a window (Elbert et al. 1995, equation 1), in whitened data."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from .steps import Window
from .whitened_forward import Average, WhitenedForward
from .windows import samples_in

FEWEST_BASELINE_SAMPLES = 10
MARGIN = 1.5  # over the baseline: slow noise grows with the distance from where it was zeroed
MOST_COMPONENTS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Eigenmaps:
    window: Window
    values: Array  # singular values, as root mean squares over the window, in units of the noise
    floor: float | None  # values above it count as signal; None where their number was given
    subspace: Array  # (significant, rank), whitened and orthonormal
    maps: Array  # (significant + 1, all channels), in the channels' units: the last is the first of the noise

    @property
    def significant(self) -> int:
        return len(self.subspace)


def eigenmaps(
    space: WhitenedForward, average: Average, window: Window, components: int | None = None
) -> Eigenmaps:
    samples, within = space.whiten(average.data) * np.sqrt(average.nave), samples_in(average.times, window)
    courses, values, rows = np.linalg.svd(samples[within], full_matrices=False)
    values /= np.sqrt(len(courses))
    floor = None
    if components is None:
        baseline = samples[average.times < min(0.0, window[0])]
        if len(baseline) < FEWEST_BASELINE_SAMPLES:
            raise AnalysisError("No baseline shows which singular values are noise. Give `components`.")
        floor = float(MARGIN * np.linalg.norm(baseline, 2) / np.sqrt(len(baseline)))
        components = min(int((values > floor).sum()), MOST_COMPONENTS)
    elif not 0 < components <= len(values):
        raise AnalysisError(f"The window has {len(values)} components, not {components}. Ask for fewer.")
    maps = np.zeros((min(components + 1, len(values)), space.info["nchan"]))
    maps[:, space.picks] = (
        courses.T[: len(maps)] @ average.data[space.picks, within].T / np.sqrt(len(courses))
    )
    return Eigenmaps(window=window, values=values, floor=floor, subspace=rows[:components], maps=maps)
