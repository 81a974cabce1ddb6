"""The waveforms of sources that have been placed, and the doubts about them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..arrays import Array, unit
from ..errors import AnalysisError
from .dipole import CLEAR_DIPOLE, Dipole
from .naming import (
    LARGEST_MOMENT,
)
from .source_model import (
    FittedSource,
    Side,
    SourceFit,
    Step,
    StepResult,
    is_named,
)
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
from .windows import samples_in, whitened_gfp

PARALLEL = 0.02  # the least singular value of oblique axes: about 1.6° between two


def describe_model(
    space: WhitenedForward,
    average: Average,
    found: Mapping[str, StepResult],
    steps: Sequence[Step],
    side: Side | None,
    labels: Mapping[str, Sequence[str]] | None = None,
) -> SourceFit:
    """With `labels`, the sources' axes are final already, and these are their names."""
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
        if labels:
            axes = dict(zip(labels[name], source.placed.axes, strict=True))
        else:
            axes = _final_axes(name, source, moments, times, peak)
        covariance = source.evidence.covariance if source.evidence else np.zeros((3, 3))
        dipole = Dipole.at(
            times[peak],
            source.placed.position,
            moments[peak],
            covariance,
            root * samples[peak],
            root * residual[peak],
            space,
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
        if source.dipole.moment > LARGEST_MOMENT:
            yield f"{name} has {source.dipole.moment * 1e9:.0f} nAm, too much for an evoked response."
        if (evidence := source.evidence) is None or not is_named(name):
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
