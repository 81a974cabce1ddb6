"""Runs the steps of a source model, one after another (Hoechstetter 2001, 2.3.5)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, unit
from ..errors import AnalysisError
from .geometry import SourceGeometry, alike, channel_fields_of, fields_of, outside, row_slices, span, unmixing
from .search import fit_together
from .source_fit import Evidence, SourceFit
from .steps import Side, Source, Step
from .summary import Found, summarise
from .whitened_forward import Average, WhitenedForward
from .windows import field_power, narrowed, samples_in, without_drift

OPPOSITE: dict[Side, Side] = {"left": "right", "right": "left"}


def fit_steps(
    space: WhitenedForward, average: Average, steps: Sequence[Step], side: Side | None = None
) -> SourceFit:
    """`side` is the stimulated one. If it is unknown, the first source that depends on it decides it."""
    if not steps:
        raise AnalysisError("The source model has no step. Give at least one.")
    if side not in (None, *OPPOSITE):
        raise AnalysisError(f'{side!r} is not a side. Give "left", "right" or None.')
    power = field_power(space.whiten(average.data))
    found: dict[str, Found] = {}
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
    fit = summarise(space, average, found, as_run, side)
    return replace(fit, notes=(*notes, *fit.notes))


def _alike(space: WhitenedForward, found: Mapping[str, Found]) -> set[tuple[str, str]]:
    return set(alike(space, {name: source.placed for name, source in found.items()}))


def _check(step: Step, found: Mapping[str, Found]) -> None:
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
    space: WhitenedForward, average: Average, step: Step, found: dict[str, Found]
) -> Side | None:
    for name, source in step.fit.items():
        if source.side in ("contralateral", "ipsilateral"):
            alone = replace(step, fit={name: replace(source, side=None, mirror=None)})
            x = _take(space, average, alone, found, None)[name].placed.position[0]
            hemisphere: Side = "left" if x < space.sphere.origin[0] else "right"
            return hemisphere if source.side == "ipsilateral" else OPPOSITE[hemisphere]
    return None


def _take(
    whole: WhitenedForward, average: Average, step: Step, found: dict[str, Found], side: Side | None
) -> dict[str, Found]:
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
    state, covariances = fit_together(space, space.whiten(data), wanted, fields_of(space, held), known)

    after = {name: earlier for name, earlier in found.items() if name not in step.drop}
    names = _names_by_orientation(space, wanted, state.sources)
    for (slot, placed), rows in zip(state.sources.items(), row_slices(state.sources.values()), strict=True):
        name, source = names[slot], wanted[slot]
        evidence = found[source.at].evidence if source.at else None
        if slot in covariances:
            beside = (*held, *(other for other in state.sources.values() if other is not placed))
            moment, noise = _weight_of(space, average, placed, beside, state.waveforms[:, rows])
            evidence = Evidence(
                covariance=covariances[slot] * noise,
                moment=moment / np.sqrt(noise),
                sensors=tuple(step.sensors),
                beside=beside,
            )
        window = after[name].window if name in after else step.window
        after[name] = Found(placed, window, evidence, wanted[name].project)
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


def _weight_of(
    space: WhitenedForward,
    average: Average,
    placed: SourceGeometry,
    beside: Sequence[SourceGeometry],
    waveforms: Array,
) -> tuple[Array, float]:
    """A source's moment summed along its own waveform, and the variance of the noise summed likewise."""
    courses, sizes, turns = np.linalg.svd(waveforms, full_matrices=False)
    moment, noise = sizes[0] * turns[0] @ placed.axes, 1 / average.nave
    if len(courses) > 1:
        # Filtered noise does not average out from sample to sample, and the brain's own least of all. It is
        # measured in the field patterns that would move this source, with the waveform slid along the epoch.
        taken = span(np.vstack([fields_of(space, beside), space.leads(placed.position[None])[0]]))
        moving = span(outside(space.slopes(placed.position[None], moment[None])[0], taken))
        residual = (moving @ space.whitener) @ average.data[space.picks]
        summed = sliding_window_view(residual, len(courses), axis=1) @ courses[:, 0]
        noise = max(noise, float(np.mean(summed**2)) if summed.size else 0.0)
    return moment, noise
