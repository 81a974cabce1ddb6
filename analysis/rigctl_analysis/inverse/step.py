"""One step of a source model: its sources are fitted beside those of the earlier steps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import unit
from ..errors import AnalysisError
from ..forward.areas import AREAS
from .descent import fit_together
from .dipole import noise_variance
from .source_model import (
    PositionUncertainty,
    Side,
    Source,
    Step,
    StepResult,
    is_named,
)
from .whitened_forward import (
    Average,
    SourceGeometry,
    WhitenedForward,
    channel_fields_of,
    fields_of,
    unmixing,
)
from .windows import samples_in, without_drift

OPPOSITE: dict[Side, Side] = {"left": "right", "right": "left"}


def check_step(step: Step, found: Mapping[str, StepResult]) -> None:
    if not step.fit:
        raise AnalysisError("A step fits no source. Name at least one.")
    for name in (*step.drop, *(source.at or source.start for source in step.fit.values())):
        if name and name not in found:
            raise AnalysisError(f"No earlier step fits {name}. Name a source that one does.")
    for name, source in step.fit.items():
        if not is_named(name):
            raise AnalysisError(f"{name} is kept for a source that has no name. Rename the source.")
        if source.area not in (None, *AREAS):
            raise AnalysisError(f"{source.area!r} is not an area. Choose from {', '.join(AREAS)}.")
        if source.mirror and (source.mirror not in step.fit or step.fit[source.mirror].mirror):
            raise AnalysisError(f"{name} mirrors {source.mirror}, so fit that in the same step, unmirrored.")
        if sum(way is not None for way in (source.position, source.at, source.start, source.mirror)) > 1:
            raise AnalysisError(f"{name} has more than one of position, at, start and mirror. Keep one.")


def as_seen(average: Average, step: Step) -> Average:
    if not step.highpass:
        return average
    return average._replace(data=without_drift(average.data, average.times, step.highpass))


def likely_side(
    space: WhitenedForward, average: Average, step: Step, found: dict[str, StepResult]
) -> Side | None:
    for name, source in step.fit.items():
        if source.side in ("contralateral", "ipsilateral"):
            alone = replace(step, fit={name: replace(source, side=None, mirror=None)})
            x = take_step(space, average, alone, found, None)[name].placed.position[0]
            hemisphere: Side = "left" if x < space.sphere.origin[0] else "right"
            return hemisphere if source.side == "ipsilateral" else OPPOSITE[hemisphere]
    return None


def take_step(
    whole: WhitenedForward, average: Average, step: Step, found: dict[str, StepResult], side: Side | None
) -> dict[str, StepResult]:
    known = {name: earlier.placed for name, earlier in found.items()}
    others = [placed for name, placed in known.items() if name not in (*step.fit, *step.drop)]
    average = as_seen(average, step)
    if step.earlier == "subtract" and others:
        waveforms = whole.whiten(average.data) @ unmixing(fields_of(whole, others))
        average = average._replace(data=average.data - (waveforms @ channel_fields_of(whole, others)).T)
    data = average.data[:, samples_in(average.times, step.window)]
    held = others if step.earlier == "hold" else []
    space = whole.subset(tuple(step.sensors))
    wanted = {name: _sided(source, side) for name, source in step.fit.items()}
    samples = space.whiten(data)
    fit = fit_together(space, samples, wanted, fields_of(space, held), known)

    after = {name: earlier for name, earlier in found.items() if name not in step.drop}
    names = _names_by_orientation(space, wanted, fit.sources)
    for slot, placed in fit.sources.items():
        name, source = names[slot], wanted[slot]
        evidence = found[source.at].evidence if source.at else None
        if slot in fit.covariances:
            beside = (*held, *(other for other in fit.sources.values() if other is not placed))
            # Of a regional source, the strongest component.
            courses, sizes, turns = np.linalg.svd(fit.waveforms[slot], full_matrices=False)
            moment, fields = sizes[0] * turns[0] @ placed.axes, fields_of(space, beside)
            noise = noise_variance(
                space, samples, average.nave, placed.position, moment, courses[:, 0], fields
            )
            evidence = PositionUncertainty(
                covariance=fit.covariances[slot] * noise,
                moment=moment / np.sqrt(noise),
                sensors=tuple(step.sensors),
                beside=beside,
            )
        window = after[name].window if name in after else step.window
        after[name] = StepResult(placed, window, evidence, wanted[name].project, wanted[name].area)
    return after


def _sided(source: Source, side: Side | None) -> Source:
    if side and source.side in ("contralateral", "ipsilateral"):
        return replace(source, side=side if source.side == "ipsilateral" else OPPOSITE[side])
    return source


def _names_by_orientation(
    space: WhitenedForward, wanted: Mapping[str, Source], sources: Mapping[str, SourceGeometry]
) -> dict[str, str]:
    """Two dipoles that start at one place may trade roles on the way. The more radial gets that name."""
    names = {name: name for name in wanted}
    by_role = {(source.start, source.orientation): name for name, source in wanted.items() if source.start}
    for (start, orientation), radial in by_role.items():
        if orientation == "radial" and (tangential := by_role.get((start, "tangential"))):
            tilts = [
                abs(sources[name].axes[0] @ unit(sources[name].position - space.sphere.origin))
                for name in (radial, tangential)
            ]
            if tilts[0] < tilts[1]:
                names[radial], names[tangential] = tangential, radial
    return names
