"""Which sources of a model may carry an area's name. One that may not stays in the model, unnamed."""

from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np

from ..arrays import Array
from ..forward.areas import AREAS
from .dipole import CHI2_95_3D, CLEAR_DIPOLE
from .source_model import UNNAMED, StepResult, is_named
from .whitened_forward import (
    ALIKE,
    Average,
    WhitenedForward,
    alike,
    fields_of,
    outside,
    row_slices,
    span,
    unmixing,
)
from .windows import samples_in

LARGEST_MOMENT = 200e-9  # Am; five times the SII of a strong median-nerve pulse
# On average SII lies 28 mm below SI, and as far from the midline (Hoechstetter 2001, table 4.1).
LEAST_BELOW_SI, MOST_MEDIAL_TO_SI = 0.008, 0.02  # m
WIDEST_SPLIT = 0.025  # m between a source and those that replace it
_AT_BORDER = 1e-4  # m
_BEFORE_STIMULUS, _FEWEST_QUIET_SAMPLES = -0.005, 10  # clear of the stimulus's artefact

Model = dict[str, StepResult]


def free_name(found: Mapping[str, object]) -> str:
    return next(name for number in count(1) if (name := f"{UNNAMED}{number}") not in found)


def alike_in(space: WhitenedForward, found: Model) -> set[tuple[str, str]]:
    return set(alike(space, {name: source.placed for name, source in found.items()}))


def entangled(space: WhitenedForward, found: Model) -> set[str]:
    """The sources whose field the others can together imitate, so that their waveforms may cancel."""
    fields = {name: fields_of(space, [source.placed]) for name, source in found.items()}
    return {
        name
        for name, own in fields.items()
        if (others := [field for other, field in fields.items() if other != name])
        and np.linalg.norm(span(own) @ span(np.vstack(others)).T, 2) > ALIKE
    }


def strengths(space: WhitenedForward, average: Average, found: Model) -> dict[str, Array]:
    """At each sample, what only this source explains, in standard deviations of the noise."""
    samples, quiet = space.whiten(average.data), average.times < _BEFORE_STIMULUS
    placed = [source.placed for source in found.values()]
    fields, result = fields_of(space, placed), {}
    for name, rows in zip(found, row_slices(placed), strict=True):
        own = span(outside(fields[rows], span(np.delete(fields, rows, axis=0))))
        amplitudes = samples @ own.T * np.sqrt(average.nave)
        # A diagonal or ad hoc covariance misses the brain's own noise, which looks like a source.
        measured = amplitudes[quiet].std() if quiet.sum() >= _FEWEST_QUIET_SAMPLES and len(own) else 0.0
        result[name] = np.linalg.norm(amplitudes, axis=1) / max(1.0, measured)
    return result


def peak_strengths(space: WhitenedForward, average: Average, found: Model) -> dict[str, float]:
    """Each within the window of its first fit."""
    return {
        name: float(strength[samples_in(average.times, found[name].window)].max())
        for name, strength in strengths(space, average, found).items()
    }


def lies_in(space: WhitenedForward, position: Array, source: StepResult) -> bool:
    """Whether `position` is well within the area of `source`. A fit that stops at a border wants out."""
    assert source.area
    return bool(
        AREAS[source.area].margin(position, space.sphere) > _AT_BORDER
        and not (source.area != "brain-stem" and abs(position[0] - space.sphere.origin[0]) < _AT_BORDER)
    )


def is_placed(source: StepResult) -> bool:
    """Whether its 95 % ellipsoid is as small as its area asks."""
    if not (source.area and source.evidence):
        return False
    return bool(
        CHI2_95_3D * np.linalg.eigvalsh(source.evidence.covariance)[-1] <= AREAS[source.area].vaguest ** 2
    )


def strays(space: WhitenedForward, source: StepResult) -> bool:
    return bool(source.area and source.evidence and not lies_in(space, source.placed.position, source))


def without_spare(space: WhitenedForward, average: Average, found: Model) -> Model:
    """Less the unnamed and the stray sources that explain only noise, or only what another does."""
    found = dict(found)
    while len(found) > 1:
        if not (doubtful := [n for n, s in found.items() if not is_named(n) or strays(space, s)]):
            break
        peaks = peak_strengths(space, average, found)
        twins = entangled(space, found)
        if not (spare := [name for name in doubtful if name in twins or peaks[name] < CLEAR_DIPOLE]):
            break
        del found[min(spare, key=peaks.__getitem__)]
    return found


def objections(space: WhitenedForward, average: Average, found: Model) -> dict[str, str]:
    """For each source that claims an area and cannot be it, the reason."""
    if not any(source.area for source in found.values()):
        return {}
    peaks, twins = peak_strengths(space, average, found), entangled(space, found)
    placed = [source.placed for source in found.values()]
    waveforms = space.whiten(average.data) @ unmixing(fields_of(space, placed))
    reasons: dict[str, str] = {}
    for (name, source), rows in zip(found.items(), row_slices(placed), strict=True):
        if source.area:
            size = np.linalg.norm(waveforms[samples_in(average.times, source.window), rows], axis=1).max()
            if reason := next(_objections(space, source, peaks[name], size, name in twins), None):
                reasons[name] = reason
    sound = {name: source for name, source in found.items() if source.evidence and name not in reasons}
    for name, source in sound.items():
        if source.area == "SII" and any(
            other.area == "SI" and _is_misplaced(space, source.placed.position, other.placed.position)
            for other in sound.values()
        ):
            reasons[name] = "the source found for it lies level with SI, or too far medial to it"
    return reasons


def _objections(
    space: WhitenedForward, source: StepResult, strength: float, size: float, has_twin: bool
) -> Iterator[str]:
    assert source.area
    if source.evidence:  # a seeded position rests on other data
        if strength < CLEAR_DIPOLE:
            yield "no source there stands out from the noise"
        if strays(space, source):
            yield f"the field is better explained from outside {source.area}"
        if has_twin:
            yield "its field cannot be told from the other sources'"
        if not is_placed(source):
            yield f"the data do not place it to within {AREAS[source.area].vaguest * 1e3:.0f} mm"
    if size > LARGEST_MOMENT:
        yield f"it would need {size * 1e9:.0f} nAm, which no such area gives"


def _is_misplaced(space: WhitenedForward, sii: Array, si: Array) -> bool:
    (x, _, z), (si_x, _, si_z) = sii - space.sphere.origin, si - space.sphere.origin
    return bool(x * si_x > 0 and (si_z - z < LEAST_BELOW_SI or abs(si_x) - abs(x) > MOST_MEDIAL_TO_SI))


def settle_names(
    space: WhitenedForward, average: Average, found: Model, replaced: Mapping[tuple[str, ...], Model]
) -> tuple[Model, dict[str, str]]:
    """The final model, and why each name that it lacks is withheld.

    `replaced` holds, by the sources of a step, those that it dropped. They return if the step has failed.
    """
    withheld: dict[str, str] = {}
    for parts, wholes in reversed(list(replaced.items())):
        if set(parts) <= found.keys() and (reason := _against_split(space, average, found, parts, wholes)):
            found = {name: source for name, source in found.items() if name not in parts} | wholes
            withheld |= dict.fromkeys(parts, f"{reason}, so {' and '.join(wholes)} stays undivided")
    kept = without_spare(space, average, found)
    withheld |= {name: why for name, why in objections(space, average, found).items() if name not in kept}
    withheld |= objections(space, average, kept)
    model = {name: source for name, source in kept.items() if is_named(name) and name not in withheld}
    for name, source in kept.items():
        if not is_named(name) or name in withheld:
            model[free_name(model)] = source._replace(project={})
    return model, withheld


def _against_split(
    space: WhitenedForward, average: Average, found: Model, parts: tuple[str, ...], wholes: Model
) -> str | None:
    reasons = objections(space, average, found)
    for name in parts:
        position = found[name].placed.position
        apart = min(np.linalg.norm(position - whole.placed.position) for whole in wholes.values())
        if name in reasons or (found[name].area and found[name].evidence and apart > WIDEST_SPLIT):
            return f"the data do not determine {' and '.join(parts)} apart"
    return None
