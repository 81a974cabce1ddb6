"""From a protocol's source model and sides to the core's."""

from rigctl.protocol.analysis.sources import SourcesSection
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import side_of
from rigctl_analysis.inverse import Side, Source, Step

STIMULATED_SIDES: dict[str | None, Side] = {"left": "left", "right": "right"}


def steps_of(model: SourcesSection) -> list[Step]:
    steps = []
    for step in model.all_steps:
        sources = {name: Source(**dict(source)) for name, source in step.fit.items()}
        steps.append(Step(fit=sources, **{key: value for key, value in step if key not in ("name", "fit")}))
    return steps


def pool_of(steps: list[Step], side: str | None) -> str:
    """All conditions share a model; by stimulated side where it speaks of contra- and ipsilateral."""
    return side if side and is_sided(steps) else "any"


def is_sided(steps: list[Step]) -> bool:
    return any(s.side in ("contralateral", "ipsilateral") for step in steps for s in step.fit.values())


def side_of_condition(protocol: Protocol, condition: str) -> str | None:
    """The side of the body that is stimulated, if it is one."""
    stimuli = [protocol.stimuli[name] for name in protocol.stimuli_of(condition)]
    if stimuli and all(stimulus.kind in ("none", "cue") for stimulus in stimuli):  # what is expected counts
        stimuli = list(protocol.delivered().values())
    sides = {side_of(site) for stimulus in stimuli if stimulus.kind != "tms" for site in stimulus.sites}
    return sides.pop() if len(sides) == 1 else None
