"""What the methods' tables have in common."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ..reading.document import Section
from ..reading.units import parse

HeadKind = Literal["sphere", "local-spheres", "bem"]
ModalityName = Literal["meg", "eeg", "both"]


class MethodSection(Section):
    """The table of a method. Its windows must lie within the epoch."""


class LocatingSection(MethodSection):
    """The table of a method whose results have positions, which can be placed in the anatomy."""


def length(text: object) -> float:
    return parse(text, "m", "45 mm")


def _band(value: object) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'expected two frequencies, such as ["50 Hz", "150 Hz"], not {value!r}')
    low, high = (parse(edge, "Hz", "50 Hz") for edge in value)
    if not 0 <= low < high:
        raise ValueError('give the lower frequency first; "0 Hz" leaves the band open below')
    return low, high


FrequencyBand = Annotated[tuple[float, float], BeforeValidator(_band)]
Repeats = Annotated[int, Field(strict=True, ge=20, le=20_000)]
