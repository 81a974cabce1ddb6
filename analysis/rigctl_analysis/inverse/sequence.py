"""Runs the steps of a source model (Hoechstetter 2001, 2.3.5), and gives its waveforms, peaks and doubts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ..errors import AnalysisError
from .naming import (
    Model,
    alike_in,
    settle_names,
)
from .source_model import (
    Side,
    Source,
    SourceFit,
    Step,
    is_named,
)
from .step import OPPOSITE, check_step, likely_side
from .unmodelled import absorb, released, seek_again, take_with_care
from .waveforms import describe_model
from .whitened_forward import (
    Average,
    WhitenedForward,
)
from .windows import narrowed, samples_in, whitened_gfp


def fit_steps(
    space: WhitenedForward, average: Average, steps: Sequence[Step], side: Side | None = None
) -> SourceFit:
    """`side` is the stimulated one. If it is unknown, the first source that depends on it decides it."""
    if not steps:
        raise AnalysisError("The source model has no step. Give at least one.")
    if side not in (None, *OPPOSITE):
        raise AnalysisError(f'{side!r} is not a side. Give "left", "right" or None.')
    power = whitened_gfp(space.whiten(average.data))
    found: Model = {}
    replaced: dict[tuple[str, ...], Model] = {}
    as_run, notes = [], []
    for number, step in enumerate(steps, 1):
        check_step(step, found)
        samples = narrowed(power, samples_in(average.times, step.window), step.gfp)
        first, last = average.times[samples][[0, -1]].tolist()
        step = replace(step, window=(first, last), gfp=None, fit=_with_areas(step.fit, found))
        as_run.append(step)
        side = side or likely_side(space, average, step, found)
        if step.drop:
            replaced[tuple(step.fit)] = {name: found[name] for name in step.drop}
        # A new source may be the very one that an unnamed source has stood in for.
        aside = {} if step.fit.keys() <= found.keys() else {n: s for n, s in found.items() if not is_named(n)}
        before = {name: source for name, source in found.items() if name not in aside}
        after, taken, astray = take_with_care(space, average, step, before, side)
        after |= aside
        if (
            step.fit.keys() <= found.keys()
            and not step.drop
            and (merged := alike_in(space, after) - alike_in(space, found))
        ):
            # Two close dipoles of huge, opposed moments always fit a little better, and mean nothing.
            notes.append(f"step {number} was undone, since it merged {' and '.join(min(merged))}.")
            after = {name: found[name] for name in after}
        if step.unnamed:
            after = absorb(space, average, taken, after, side)
        if astray:
            after = seek_again(space, average, step, after, astray, side)
        found = {name: after[name] for name in (*found, *step.fit, *after) if name in after}
    found, withheld = settle_names(space, average, found, replaced)
    fit = describe_model(space, average, released(space, average, found), as_run, side)
    return replace(fit, notes=(*notes, *withheld_notes(withheld), *fit.notes), withheld=withheld)


def withheld_notes(withheld: Mapping[str, str]) -> Iterator[str]:
    for reason in dict.fromkeys(withheld.values()):
        names = [name for name in withheld if withheld[name] == reason]
        subject = f"names {' and '.join(names)} are" if names[1:] else f"name {names[0]} is"
        yield f"the {subject} withheld: {reason}."


def _with_areas(wanted: Mapping[str, Source], found: Model) -> dict[str, Source]:
    """A name keeps its area from step to step."""
    return {
        name: replace(source, area=source.area or found[name].area) if name in found else source
        for name, source in wanted.items()
    }
