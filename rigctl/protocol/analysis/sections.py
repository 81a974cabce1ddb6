"""What the methods' tables have in common."""

from typing import Literal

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
