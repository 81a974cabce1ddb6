"""Sources that a model lacks. They are given unnamed dipoles, lest they draw the named ones away."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .dipole import CLEAR_DIPOLE
from .naming import (
    Model,
    entangled,
    free_name,
    is_placed,
    lies_in,
    peak_strengths,
    strays,
    strengths,
)
from .source_model import (
    Side,
    Source,
    Step,
    StepResult,
    is_named,
)
from .step import as_seen, take_step
from .whitened_forward import (
    Average,
    WhitenedForward,
    fields_of,
    span,
)
from .windows import samples_in

_LEAST_SHARE = 0.01  # of the power explained so far: less is the head model's error, however clear
_WORTH_TRYING = 0.7
_SAME_PLACE, _FARTHEST_RETURN = 0.018, 0.025  # m


def take_with_care(
    space: WhitenedForward, average: Average, step: Step, found: Model, side: Side | None
) -> tuple[Model, Step, Model]:
    """The model after a step, the step as it could be taken, and the sources that were left out of it.

    A source that presses against its area's border is left out: it would take over a sound one's field and
    push that away. One that was well placed and now leaps to another's field stays where it was.
    """
    is_tied = any(source.mirror or source.start or not source.moves for source in step.fit.values())
    if is_tied or step.drop or len(step.fit) == 1 or not step.fit.keys() & found.keys():
        return take_step(space, average, step, found, side), step, {}
    astray = {name: found[name] for name in step.fit if name in found and strays(space, found[name])}
    while True:
        step = replace(step, fit={name: source for name, source in step.fit.items() if name not in astray})
        others = {name: source for name, source in found.items() if name not in astray}
        after = take_step(space, average, step, others, side) if step.fit else others
        leapt = {
            name: replace(source, at=name)
            for name, source in step.fit.items()
            if name in found and is_placed(found[name]) and _apart(found[name], after[name]) > _SAME_PLACE
        }
        further = {name: after[name] for name in step.fit if name not in leapt and strays(space, after[name])}
        if not (leapt or further):
            return after, step, astray
        step, astray = replace(step, fit={**step.fit, **leapt}), astray | further


def _apart(one: StepResult, other: StepResult) -> float:
    return float(np.linalg.norm(one.placed.position - other.placed.position))


def seek_again(
    space: WhitenedForward, average: Average, step: Step, found: Model, astray: Model, side: Side | None
) -> Model:
    """Each in the window of its first fit, now that the others explain what drew it away."""
    for name, source in astray.items():
        found = take_step(
            space, average, replace(step, window=source.window, fit={name: step.fit[name]}), found, side
        )
    wanted = {name: step.fit[name] for name in astray} | {n: Source() for n in found if not is_named(n)}
    return _reassigned(space, as_seen(average, step), found, wanted)


def absorb(space: WhitenedForward, average: Average, step: Step, found: Model, side: Side | None) -> Model:
    """Adds free dipoles while they stand out, since a source that the model lacks pulls the others to it."""
    seen = as_seen(average, step)
    samples = space.whiten(seen.data[:, samples_in(seen.times, step.window)])

    def power(model: Model) -> float:
        return float(((samples @ span(fields_of(space, [s.placed for s in model.values()])).T) ** 2).sum())

    def is_better(model: Model) -> bool:
        return power(model) > (1 + _LEAST_SHARE) * power(found) and entangled(space, model) <= entangled(
            space, found
        )

    # All go on from where they are.
    wanted = {name: replace(source, start=None, orientation=None) for name, source in step.fit.items()}
    for _ in range(step.unnamed):
        name = free_name(found)
        alone = replace(step, fit={name: Source()}, earlier="hold", drop=())
        added = take_step(space, average, alone, found, side)
        # Until the others have moved back, they hide a part of it.
        if peak_strengths(space, seen, added)[name] < _WORTH_TRYING * CLEAR_DIPOLE:
            break
        wanted[name] = Source()
        together = take_step(space, average, replace(step, fit=wanted, drop=()), added, side)
        best = next((model for model in (together, added) if is_better(model)), None)
        if best is None or peak_strengths(space, seen, best)[name] < CLEAR_DIPOLE:
            break
        found = _reassigned(space, seen, best, wanted)
    return _undivided(space, average, replace(step, fit=wanted), found, side)


def _undivided(
    space: WhitenedForward, average: Average, step: Step, found: Model, side: Side | None
) -> Model:
    """Takes away the unnamed dipoles beside a named one, which is then fitted to its first window again.

    A head model's error, or a seed's, leaves a part of a strong source's field. A dipole that takes this up
    has kept the others from doing so, but would now take a share of that source's waveform.
    """
    leaders = {source.mirror for source in step.fit.values()}
    for name, source in step.fit.items():
        if not is_named(name) or strays(space, own := found[name]):
            continue
        beside = [
            other
            for other, each in found.items()
            if not is_named(other)
            and (
                _apart(each, own) < _SAME_PLACE
                or (source.position and source.area and lies_in(space, each.placed.position, own))
            )
        ]
        found = {other: each for other, each in found.items() if other not in beside}
        if (beside or source.at == name) and not (source.mirror or name in leaders):
            again = replace(step, window=own.window, fit={name: source}, drop=())
            found = take_step(space, average, again, found, side)
            if source.at == name:  # it was kept from leaping to a field that another may explain by now
                freed = take_step(
                    space, average, replace(again, fit={name: replace(source, at=None)}), found, side
                )
                if _apart(own, freed[name]) < _FARTHEST_RETURN and not strays(space, freed[name]):
                    found = freed
    return found


def _reassigned(
    space: WhitenedForward, average: Average, found: Model, wanted: Mapping[str, Source]
) -> Model:
    """Dipoles may trade roles on the way. A name goes to the strongest in its area, hemisphere and window."""
    found, midline = dict(found), space.sphere.origin[0]
    leaders = {source.mirror for source in wanted.values()}
    for name, source in wanted.items():
        if not (source.area and source.moves) or source.regional or source.mirror or name in leaders:
            continue
        own, within = found[name], samples_in(average.times, found[name].window)
        rivals = [
            other
            for other, (placed, *_) in ((other, found[other]) for other in wanted)
            if (other == name or not is_named(other))
            and (placed.position[0] - midline) * (own.placed.position[0] - midline) >= 0
            and lies_in(space, placed.position, own)
        ]
        strength = strengths(space, average, found)
        other = max(rivals, key=lambda rival: strength[rival][within].max(), default=name)
        found[name], found[other] = (
            own._replace(placed=found[other].placed, evidence=found[other].evidence),
            found[other]._replace(placed=own.placed, evidence=own.evidence),
        )
    return found


def released(space: WhitenedForward, average: Average, found: Model) -> Model:
    """A source that has lost its name at the border of an area is free to go where the field puts it."""
    for name, source in list(found.items()):
        if not is_named(name) and strays(space, source):
            step = Step(window=source.window, fit={name: Source(regional=len(source.placed.axes) > 1)})
            if entangled(space, freed := take_step(space, average, step, found, None)) <= entangled(
                space, found
            ):
                found = freed
    return found
