"""The factor that takes each channel's samples to its SI unit."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.units import factor, split_quantity

from .header import Header

BESIDE_THE_BRAIN = ("eog", "ecg", "emg", "bio")
SI_UNITS = {"grad": "T/m", "mag": "T", "ref_meg": "T", "eeg": "V", **dict.fromkeys(BESIDE_THE_BRAIN, "V")}
# Of one trial's noise: far outside these, the unit is more likely wrong than the recording.
PLAUSIBLE = {"eeg": (3e-8, 2e-3, "V"), "mag": (1e-15, 1e-9, "T"), "grad": (1e-14, 1e-8, "T/m")}
FACTOR_NODES = ("scaling_factor", "scalingfactor")
_BRAINAMP_COUNTS = "INT_16"  # its factor is in microvolts


def stated_scale(unit: str, si: str) -> float | None:
    """Of "uV", "microvolts", "0.1 uV", or a power of ten such as "-6"."""
    if unit.removeprefix("-").isdigit() and len(unit) <= 3:
        return float(10.0 ** int(unit))
    number, unit = _step(unit)
    if len(unit) > 3 and unit.replace(" ", "").isalpha():
        unit = unit.casefold().replace(" ", "")
    scale = factor("uV" if unit.casefold() in ("uv", "μv") else unit, si)
    return scale and scale * (number or 1.0)


def _step(unit: str) -> tuple[float | None, str]:
    """The number before a unit, if there is one, and the unit."""
    with suppress(ValueError):
        number, rest = split_quantity(unit, "0.1 uV")
        if rest and 0 < number < math.inf:
            return number, rest
    return None, unit


def sensor_type(unit: str) -> str | None:
    """The one type of sensor that this unit measures."""
    kinds = [kind for kind in PLAUSIBLE if stated_scale(unit, SI_UNITS[kind])]
    return kinds[0] if len(kinds) == 1 else None


def check_unit(unit: str | None) -> None:
    if unit and not any(stated_scale(unit, si) for si in SI_UNITS.values()):
        raise Refusal(f'"{unit}" is not a unit of voltage or field. Write it like "uV" or "fT".')


def unit_text(channel: Element) -> str:
    return (channel.findtext("unit") or "").strip()


def factor_text(channel: Element) -> str:
    return next((text for tag in FACTOR_NODES if (text := (channel.findtext(tag) or "").strip())), "")


def stream_scales(
    header: Header,
    channels: Sequence[Element],
    labels: Sequence[str],
    types: Sequence[str],
    unit: str | None,
    notes: list[str],
) -> NDArray[np.float64]:
    """NaN for a channel beside the brain whose unit is unknown. `unit` prevails wherever it can measure."""
    scales, factors = np.ones(len(channels)), set[float]()
    for index, (channel, label, kind) in enumerate(zip(channels, labels, types, strict=True)):
        if kind not in SI_UNITS:
            continue
        stated, has_factor = unit_text(channel), bool(factor_text(channel))
        own = "uV" if stated.upper() == _BRAINAMP_COUNTS and has_factor else stated
        used = unit if unit and stated_scale(unit, SI_UNITS[kind]) else own
        scale = stated_scale(used, SI_UNITS[kind])
        if scale is None and kind not in BESIDE_THE_BRAIN:
            said = f'the unit "{stated}"' if stated else "no unit"
            example = '"0.1 uV" for each count' if header.format.startswith("int") else '"uV"'
            raise Refusal(
                f'Stream "{header.name}" gives {said} for {label}. State its unit, such as {example}: '
                "with --unit, or as unit under the rig's stream."
            )
        if scale and has_factor and _step(used)[0] is None:
            factors.add(by := _factor(factor_text(channel), label))
            scale *= by
        scales[index] = scale or np.nan
    if listed := ", ".join(f"{by:g}" for by in sorted(factors - {1.0})[:4]):
        # Some senders state the factor that they have already applied.
        doubt = ' If they were scaled already, state the unit with a number, as "1 uV".'
        notes.append(
            f'The samples of "{header.name}" are multiplied by its scaling factor, {listed}.'
            + ("" if header.format.startswith("int") else doubt)
        )
    if unit and not any(stated_scale(unit, SI_UNITS[kind]) for kind in {*types} & SI_UNITS.keys()):
        notes.append(_measures_nothing(unit))
    return scales


def _factor(text: str, label: str) -> float:
    with suppress(ValueError):
        # C++ writes the decimal mark of the computer's language.
        if 0 < abs(number := float(text.replace(",", "."))) < math.inf:
            return number
    raise Refusal(
        f'The scaling factor of {label} is "{text[:40]}", which cannot be applied. '
        'State the size of one count, such as "0.1 uV": with --unit, or as unit under the rig\'s stream.'
    )


def file_scales(
    types: Sequence[str], unit: str, samples: NDArray[Any] | None, notes: list[str]
) -> NDArray[np.float64]:
    """MNE has applied the file's own units, so `unit` counts only where the samples show them wrong."""
    scales = np.array([(kind in SI_UNITS and stated_scale(unit, SI_UNITS[kind])) or np.nan for kind in types])
    sensors = [kind for kind in PLAUSIBLE if not np.isnan(scales[np.array(types) == kind]).all()]
    if not sensors:
        notes.append(_measures_nothing(unit))
    elif samples is not None and samples.size:
        (low, high, si), picks = PLAUSIBLE[sensors[0]], np.array(types) == sensors[0]
        noise = float(np.median(samples[picks].std(axis=1)))
        if noise > high and 10 * low <= noise * scales[picks][0] <= high:
            notes.append(
                f"By the file's own unit the noise would be {noise:.2g} {si}, so it is read as {unit}."
            )
            return np.where(np.isnan(scales), 1.0, scales)
    if sensors:
        notes.append(f'The unit "{unit}" has no effect: the file is read in the units that it states itself.')
    return np.ones(len(types))


def _measures_nothing(unit: str) -> str:
    return f'The unit "{unit}" has no effect, since no sensor measures that. Set the types in [channels].'
