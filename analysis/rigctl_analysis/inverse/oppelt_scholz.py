"""The scan of Oppelt and Scholz (Elbert et al. 1995, equations 2 to 6)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array
from ..errors import AnalysisError
from .eigenmaps import Eigenmaps
from .geometry import SourceGeometry
from .search import explained, fit_together
from .sequence import fit_steps
from .source_fit import SourceFit
from .steps import Source, Step
from .whitened_forward import Average, WhitenedForward

SPACING = 0.007
SAME_PLACE = 0.003
MOST_COST = 0.5  # a minimum whose field lies mostly outside the eigenmaps is no source
BATCH = 1024


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    positions: Array
    cost: Array  # the share of the best dipole's field that no blend of eigenmaps makes
    minima: dict[str, float]  # the cost at each source of `fit`, lowest first
    fit: SourceFit  # regional sources at the minima


def oppelt_scholz(space: WhitenedForward, average: Average, maps: Eigenmaps, spacing: float) -> Scan:
    """Finds at most as many sources as there are significant eigenmaps."""
    if not maps.significant:
        raise AnalysisError("No singular value stands out from the noise. Scan another window.")
    positions, nothing = space.lattice(spacing), np.empty((0, space.rank))
    batches = (space.bases(positions[first : first + BATCH]) for first in range(0, len(positions), BATCH))
    cost = 1 - np.concatenate([explained(bases, maps.subspace, nothing) for bases in batches])

    # Along the axes only: sources at different depths share a slanting valley, which diagonals would bridge.
    pairs = KDTree(positions).query_pairs(1.1 * spacing, output_type="ndarray")
    higher = np.where(cost[pairs[:, 0]] > cost[pairs[:, 1]], pairs[:, 0], pairs[:, 1])
    lowest = np.setdiff1d(np.arange(len(cost)), higher)
    refined = []
    for start in positions[lowest[cost[lowest].argsort()][: 8 * maps.significant]]:
        known = {"": SourceGeometry(start, np.empty((0, 3)))}
        state = fit_together(space, maps.subspace, {"": Source()}, nothing, known)[0]
        refined.append((state.misfit - (maps.significant - 1), state.sources[""].position))

    minima: dict[str, float] = {}
    sources: dict[str, Source] = {}
    taken: list[Array] = []
    for value, position in sorted(refined, key=lambda minimum: minimum[0]):
        is_new = all(np.linalg.norm(position - other) > SAME_PLACE for other in taken)
        if is_new and value < MOST_COST and len(taken) < maps.significant:
            taken.append(position)
            minima[name := f"scan{len(taken)}"] = max(value, 0.0)
            sources[name] = Source(regional=True, position=tuple(position.tolist()))
    if not sources:
        raise AnalysisError("No dipole matches the eigenmaps. Scan another window, or more components.")
    fit = fit_steps(space, average, [Step(window=maps.window, fit=sources)])
    return Scan(positions=positions, cost=cost, minima=minima, fit=fit)
