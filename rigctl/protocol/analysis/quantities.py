"""Kinds of value that only the methods need."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ..units import parse

Modality = Literal["meg", "eeg", "both"]


def _length(text: object) -> float:
    return parse(text, "m", "45 mm")


def _position(value: object) -> tuple[float, ...]:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError(f'expected x, y and z, such as ["45 mm", "5 mm", "90 mm"], not {value!r}')
    position = tuple(map(_length, value))
    if max(map(abs, position)) > 0.2:
        raise ValueError("this lies outside any head. Give it in the head frame, and check the units")
    return position


def _band(value: object) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'expected two frequencies, such as ["50 Hz", "150 Hz"], not {value!r}')
    low, high = (parse(edge, "Hz", "50 Hz") for edge in value)
    if not 0 <= low < high:
        raise ValueError('give the lower frequency first; "0 Hz" leaves the band open below')
    return low, high


def _spacing(spacing: float) -> float:
    if not 0.004 <= spacing <= 0.02:
        raise ValueError(f'{spacing * 1e3:g} mm is not offered. Use "4 mm" to "20 mm"')
    return spacing


Position = Annotated[tuple[float, float, float], BeforeValidator(_position)]
FrequencyBand = Annotated[tuple[float, float], BeforeValidator(_band)]
Spacing = Annotated[float, BeforeValidator(_length), AfterValidator(_spacing)]
Repeats = Annotated[int, Field(strict=True, ge=20, le=20_000)]
