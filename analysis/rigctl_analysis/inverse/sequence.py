"""Runs the steps of a source model (Hoechstetter 2001, 2.3.5), and gives its waveforms, peaks and doubts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Window, unit
from ..errors import AnalysisError
from .descent import fit_together
from .dipole import CLEAR_DIPOLE, Dipole, noise_variance
from .source_model import FittedSource, PositionUncertainty, Side, Source, SourceFit, Step
from .whitened_forward import (
    Average,
    SourceGeometry,
    WhitenedForward,
    alike,
    channel_fields_of,
    fields_of,
    outside,
    row_slices,
    span,
    unmixing,
)
from .windows import narrowed, samples_in, whitened_gfp, without_drift

OPPOSITE: dict[Side, Side] = {"left": "right", "right": "left"}
PARALLEL = 0.02  # the least singular value of oblique axes: about 1.6° between two


class StepResult(NamedTuple):
    placed: SourceGeometry
    window: Window
    evidence: PositionUncertainty | None
    project: Mapping[str, float]


def fit_steps(
    space: WhitenedForward, average: Average, steps: Sequence[Step], side: Side | None = None
) -> SourceFit:
    """`side` is the stimulated one. If it is unknown, the first source that depends on it decides it."""
    if not steps:
        raise AnalysisError("The source model has no step. Give at least one.")
    if side not in (None, *OPPOSITE):
        raise AnalysisError(f'{side!r} is not a side. Give "left", "right" or None.')
    power = whitened_gfp(space.whiten(average.data))
    found: dict[str, StepResult] = {}
    as_run, notes = [], []
    for number, step in enumerate(steps, 1):
        _check(step, found)
        samples = narrowed(power, samples_in(average.times, step.window), step.gfp)
        first, last = average.times[samples][[0, -1]].tolist()
        as_run.append(replace(step, window=(first, last), gfp=None))
        side = side or _likely_side(space, average, as_run[-1], found)
        after = _take(space, average, as_run[-1], found, side)
        if after.keys() == found.keys() and (merged := _alike(space, after) - _alike(space, found)):
            # Two close dipoles of huge, opposed moments always fit a little better, and mean nothing.
            notes.append(f"step {number} was undone, since it merged {' and '.join(min(merged))}.")
        else:
            found = after
    fit = describe_model(space, average, found, as_run, side)
    return replace(fit, notes=(*notes, *fit.notes))


def _alike(space: WhitenedForward, found: Mapping[str, StepResult]) -> set[tuple[str, str]]:
    return set(alike(space, {name: source.placed for name, source in found.items()}))


def _check(step: Step, found: Mapping[str, StepResult]) -> None:
    if not step.fit:
        raise AnalysisError("A step fits no source. Name at least one.")
    for name in (*step.drop, *(source.at or source.start for source in step.fit.values())):
        if name and name not in found:
            raise AnalysisError(f"No earlier step fits {name}. Name a source that one does.")
    for name, source in step.fit.items():
        if source.mirror and (source.mirror not in step.fit or step.fit[source.mirror].mirror):
            raise AnalysisError(f"{name} mirrors {source.mirror}, so fit that in the same step, unmirrored.")
        if sum(way is not None for way in (source.position, source.at, source.start, source.mirror)) > 1:
            raise AnalysisError(f"{name} has more than one of position, at, start and mirror. Keep one.")


def _likely_side(
    space: WhitenedForward, average: Average, step: Step, found: dict[str, StepResult]
) -> Side | None:
    for name, source in step.fit.items():
        if source.side in ("contralateral", "ipsilateral"):
            alone = replace(step, fit={name: replace(source, side=None, mirror=None)})
            x = _take(space, average, alone, found, None)[name].placed.position[0]
            hemisphere: Side = "left" if x < space.sphere.origin[0] else "right"
            return hemisphere if source.side == "ipsilateral" else OPPOSITE[hemisphere]
    return None


def _take(
    whole: WhitenedForward, average: Average, step: Step, found: dict[str, StepResult], side: Side | None
) -> dict[str, StepResult]:
    known = {name: earlier.placed for name, earlier in found.items()}
    others = [placed for name, placed in known.items() if name not in (*step.fit, *step.drop)]
    if step.highpass:
        average = average._replace(data=without_drift(average.data, average.times, step.highpass))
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
        after[name] = StepResult(placed, window, evidence, wanted[name].project)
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


def describe_model(
    space: WhitenedForward,
    average: Average,
    found: Mapping[str, StepResult],
    steps: Sequence[Step],
    side: Side | None,
) -> SourceFit:
    samples, times = space.whiten(average.data), average.times
    placed = [source.placed for source in found.values()]
    fields = fields_of(space, placed)
    waveforms = samples @ unmixing(fields)
    power, residual, root = whitened_gfp(samples), samples - waveforms @ fields, np.sqrt(average.nave)
    left = (whitened_gfp(residual) / np.maximum(power, 1e-300)) ** 2

    sources = {}
    for (name, source), rows in zip(found.items(), row_slices(placed), strict=True):
        moments, within = waveforms[:, rows] @ source.placed.axes, samples_in(times, source.window)
        peak = within.start + int(np.linalg.norm(moments[within], axis=1).argmax())
        axes = _final_axes(name, source, moments, times, peak)
        covariance = source.evidence.covariance if source.evidence else np.zeros((3, 3))
        dipole = Dipole.at(
            times[peak],
            source.placed.position,
            moments[peak],
            covariance,
            root * samples[peak],
            root * residual[peak],
        )
        sources[name] = FittedSource(
            placed=SourceGeometry(source.placed.position, np.array(list(axes.values()))),
            labels=tuple(axes),
            window=source.window,
            dipole=dipole,
            evidence=source.evidence,
        )

    placed = [source.placed for source in sources.values()]
    to_waveforms = unmixing(fields_of(space, placed))
    weights = np.zeros((len(fields), space.info["nchan"]))
    weights[:, space.picks] = to_waveforms.T @ space.whitener
    return SourceFit(
        sources=sources,
        steps=tuple(steps),
        side=side,
        sphere=space.sphere,
        times=times,
        waveforms=(samples @ to_waveforms).T,
        weights=weights,
        fields=channel_fields_of(space, placed),
        field_power=power * root,
        residual_variance=left,
        notes=tuple(_doubts(space, sources, average.nave)),
    )


def _final_axes(name: str, source: StepResult, moments: Array, times: Array, peak: int) -> dict[str, Array]:
    """By label. The first axis points along the moment at its peak, unless latencies name the axes."""
    spanned = source.placed.axes
    if len(spanned) == 1 and not source.project:
        return {name: spanned[0] * (-1 if spanned[0] @ moments[peak] < 0 else 1)}
    named = {label: samples_in(times, (time, time)).start for label, time in source.project.items()}
    named = named or {"1": peak}
    chosen = unit(moments[list(named.values())])
    if len(chosen) > len(spanned) or np.linalg.svd(chosen, compute_uv=False)[-1] < PARALLEL:
        raise AnalysisError(
            f"The moments of {name} at {', '.join(named)} do not point in independent directions. Project "
            f"a regional source at fewer latencies (here at most {len(spanned)}), or at ones further apart."
        )
    # The waveforms of these axes are the oblique projection of Hoechstetter 2001, 3.3.2.
    rest = np.linalg.svd(chosen @ spanned.T)[2][len(chosen) :] @ spanned
    rest = np.linalg.svd(moments[samples_in(times, source.window)] @ rest.T)[2] @ rest if len(rest) else rest
    labels = [*named, *map(str, range(len(chosen) + 1, len(spanned) + 1))]
    return {f"{name}.{label}": axis for label, axis in zip(labels, (*chosen, *rest), strict=True)}


def _doubts(space: WhitenedForward, sources: Mapping[str, FittedSource], nave: float) -> Iterator[str]:
    for name, source in sources.items():
        if (evidence := source.evidence) is None:
            continue
        position, used = source.placed.position, space.subset(evidence.sensors)
        at_peak = np.multiply(source.dipole.orientation, source.dipole.moment * np.sqrt(nave))
        field = at_peak @ used.leads(position[None])[0]
        if np.linalg.norm(outside(field, span(fields_of(used, evidence.beside)))) < CLEAR_DIPOLE:
            yield f"{name} does not stand out from the noise, so its position means little."
        elif not space.allows(position + 1e-4 * unit(position - space.sphere.origin)):
            yield f"{name} lies at the edge of the head model, where it may describe noise or an artefact."
        elif abs(position[0] - space.sphere.origin[0]) < 1e-9:
            yield f"{name} stopped at the midline: its side of the head may hold no such source."
    for one, other in alike(space, {name: source.placed for name, source in sources.items()}):
        yield f"{one} and {other} have nearly the same field, so their waveforms cannot be told apart."
