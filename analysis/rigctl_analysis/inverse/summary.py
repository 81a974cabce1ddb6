"""From placed sources to waveforms, peaks and doubts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, unit
from ..errors import AnalysisError
from .dipole import Dipole, confidence_volume
from .geometry import SourceGeometry, alike, channel_fields_of, fields_of, outside, row_slices, span, unmixing
from .source_fit import Evidence, FittedSource, SourceFit
from .steps import Side, Step, Window
from .whitened_forward import Average, WhitenedForward
from .windows import field_power, samples_in

PARALLEL = 0.02  # the least singular value of oblique axes: about 1.6° between two
CLEAR = 5.5  # standard deviations; the best of all positions reaches about 4.5 in pure noise


class Found(NamedTuple):
    placed: SourceGeometry
    window: Window
    evidence: Evidence | None
    project: Mapping[str, float]


def summarise(
    space: WhitenedForward,
    average: Average,
    found: Mapping[str, Found],
    steps: Sequence[Step],
    side: Side | None,
) -> SourceFit:
    samples, times = space.whiten(average.data), average.times
    placed = [source.placed for source in found.values()]
    fields = fields_of(space, placed)
    waveforms = samples @ unmixing(fields)
    power = field_power(samples)
    left = (field_power(samples - waveforms @ fields) / np.maximum(power, 1e-300)) ** 2

    sources = {}
    for (name, source), rows in zip(found.items(), row_slices(placed), strict=True):
        moments, within = waveforms[:, rows] @ source.placed.axes, samples_in(times, source.window)
        peak = within.start + int(np.linalg.norm(moments[within], axis=1).argmax())
        axes = _final_axes(name, source, moments, times, peak)
        covariance = source.evidence.covariance if source.evidence else np.zeros((3, 3))
        dipole = Dipole(
            latency=float(times[peak]),
            position=tuple(source.placed.position.tolist()),
            orientation=tuple(unit(moments[peak]).tolist()),
            moment=float(np.linalg.norm(moments[peak])),
            gof=float(1 - left[peak]),
            confidence_volume=confidence_volume(covariance),
            whitened_rms=float(power[peak] * np.sqrt(average.nave)),
            covariance=covariance,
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
        field_power=power * np.sqrt(average.nave),
        residual_variance=left,
        notes=tuple(_doubts(space, sources, average.nave)),
    )


def _final_axes(name: str, source: Found, moments: Array, times: Array, peak: int) -> dict[str, Array]:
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
        if np.linalg.norm(outside(field, span(fields_of(used, evidence.beside)))) < CLEAR:
            yield f"{name} does not stand out from the noise, so its position means little."
        elif not space.allows(position + 1e-4 * unit(position - space.sphere.origin)):
            yield f"{name} lies at the edge of the head model, where it may describe noise or an artefact."
        elif abs(position[0] - space.sphere.origin[0]) < 1e-9:
            yield f"{name} stopped at the midline: its side of the head may hold no such source."
    for one, other in alike(space, {name: source.placed for name, source in sources.items()}):
        yield f"{one} and {other} have nearly the same field, so their waveforms cannot be told apart."
