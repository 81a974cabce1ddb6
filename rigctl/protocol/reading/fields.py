"""Kinds of value that several files share."""

import re
from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from .document import Section
from .spelling import LOWER_CASE
from .units import Time, tidy

Kind = Literal["touch", "electric", "tms"]
FARTHEST_TIME = 100


def _name(text: str) -> str:
    # No slash: it joins block and stimulus in a condition's name.
    if not re.fullmatch(r"\w[\w+.-]{0,63}", text):
        raise ValueError(f"{text!r} cannot be a name. Use up to 64 letters, digits and the signs - _ + .")
    return text


def condition_name(block: str, stimulus: str) -> str:
    return f"{block}/{stimulus}"


def split_condition(name: str) -> tuple[str, str]:
    """The block and the stimulus. The block is "" where the protocol has no blocks."""
    block, _, stimulus = name.rpartition("/")
    return block, stimulus


def _site(text: str) -> str:
    text = tidy(text).lower()
    if not re.fullmatch(r"(left|right)(-[a-z0-9]+)+", text):
        raise ValueError(
            f'{text!r} is not a site. Write side-part-phalanx, as "left-index-2" or "left-wrist"'
        )
    return text


def _pair(value: object) -> object:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'expected a start and an end, such as ["-100 ms", "0 ms"], not {value!r}')
    return value


def time_range(value: object) -> object:
    if isinstance(value, list) and len(value) != 2:
        raise ValueError('give one time, or the shortest and the longest, as in ["500 ms", "700 ms"]')
    return value if isinstance(value, list) else [value, value]


def count_range(value: object) -> list[int]:
    bounds: list[Any] = value if isinstance(value, list) else [value, value]
    if len(bounds) != 2 or not all(type(bound) is int for bound in bounds) or not 1 <= bounds[0] <= bounds[1]:
        raise ValueError("give one whole number from 1, or the least and the most, as in [3, 8]")
    return bounds


def _ordered(window: tuple[float, float]) -> tuple[float, float]:
    if window[0] >= window[1]:
        raise ValueError("the start must come before the end")
    if max(map(abs, window)) > FARTHEST_TIME:
        raise ValueError(f"this is beyond the limit of {FARTHEST_TIME} s from the stimulus. Check its units")
    return window


def file_name(text: str) -> str:
    """A user's text as part of a name, which cannot lead to another folder."""
    return re.sub(r"[^\w-]+", "-", text).strip("-")[:40] or "x"


def distinct(values: Collection[object]) -> Collection[object]:
    if not values or len(set(values)) != len(values):
        raise ValueError("list at least one, and none twice")
    return values


Name = Annotated[str, AfterValidator(_name)]
SiteName = Annotated[str, LOWER_CASE, AfterValidator(_site)]
Count = Annotated[int, Field(strict=True, gt=0, le=2**32)]
Flag = Annotated[bool, Field(strict=True)]
CountRange = Annotated[tuple[Count, Count], BeforeValidator(count_range)]
NameList = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    AfterValidator(distinct),
]
LineNumbers = Annotated[tuple[Count, ...], AfterValidator(distinct)]
TimeWindow = Annotated[tuple[Time, Time], BeforeValidator(_pair), AfterValidator(_ordered)]


def check_keys_of_kind(table: Section, kind: str | None, keys: dict[str, tuple[set[str], set[str]]]) -> None:
    """`keys` holds, for each kind, the keys that it needs and those that it may have."""
    needed, optional = keys[kind] if kind else (set(), set())
    if missing := sorted(needed - table.model_fields_set):
        raise ValueError(f'kind = "{kind}" needs {" and ".join(missing)}')
    of_any_kind = {key for pair in keys.values() for group in pair for key in group}
    if stray := sorted(table.model_fields_set & of_any_kind - needed - optional):
        raise ValueError(
            f'{stray[0]} does not go with kind = "{kind}"' if kind else f"{stray[0]} needs a kind"
        )
