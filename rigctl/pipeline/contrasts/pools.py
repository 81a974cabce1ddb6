"""One source model for several conditions, so that their waveforms differ by the data alone."""

from collections.abc import Mapping
from typing import NamedTuple

import mne
import numpy as np

from rigctl.protocol.protocol import Protocol
from rigctl_analysis.inverse import (
    Average,
    SeedSource,
    SourceFit,
    Step,
    WhitenedForward,
    aligned,
    fit_steps,
    seeded,
    seeds_of,
    stability,
)

from ..methods.steps import SIDES
from ..summary import side_of_condition

GroupSeeds = Mapping[str, Mapping[str, SeedSource]]  # the group's sources, by pool and name


class PooledFit(NamedTuple):
    conditions: list[str]
    space: WhitenedForward
    average: Average
    fit: SourceFit

    def stable_landmarks(self, nudge: float) -> dict[str, SeedSource]:
        changes = stability(self.space, self.average, self.fit, nudge)
        return {
            name: landmark
            for name, landmark in seeds_of(self.fit).items()
            if name not in changes or changes[name].stable
        }


def fit_pools(
    protocol: Protocol,
    steps: list[Step],
    space: WhitenedForward,
    evokeds: Mapping[str, mne.Evoked],
    guide: GroupSeeds,
) -> dict[str, PooledFit]:
    """All conditions together; by stimulated side where the model speaks of contra- and ipsilateral."""
    assert protocol.analysis
    is_relative = any(s.side in ("contralateral", "ipsilateral") for step in steps for s in step.fit.values())
    members: dict[str, list[str]] = {}
    for name in evokeds:
        side = side_of_condition(protocol, name) if is_relative else None
        members.setdefault(side or "any", []).append(name)
    pools = {}
    for side, names in members.items():
        trials = [evokeds[name].nave for name in names]
        data = np.average([evokeds[name].data for name in names], axis=0, weights=trials)
        average, landmarks = Average(data, evokeds[names[0]].times, sum(trials)), guide.get(side, {})
        seeds = {name: landmarks[name] for name in protocol.analysis.group.seed if name in landmarks}
        fit = fit_steps(space, average, seeded(steps, seeds, space.sphere, space.confine), SIDES.get(side))
        pools[side] = PooledFit(names, space, average, aligned(fit, landmarks))
    return pools
