"""The settings that a rig file gives a driver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .errors import Unsupported


@dataclass(frozen=True)
class Option:
    """`expected` completes "set it to ...". An option with no default is required."""

    expected: str
    accepts: Callable[[Any], bool]
    default: object = None


def is_flag(value: object) -> bool:
    return isinstance(value, bool)


def is_whole(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def read_options(known: Mapping[str, Option], given: Mapping[str, object]) -> dict[str, Any]:
    """The value of every known option, after refusing any that is unknown, missing or bad."""
    for name in given:
        if name not in known:
            others = f"its options are {', '.join(known)}" if known else "it takes none"
            raise Unsupported(f"it has no option {name}: remove it ({others})")
    values = {name: given.get(name, option.default) for name, option in known.items()}
    for name, value in values.items():
        if value is None:
            raise Unsupported(f"it needs the option {name}: set it to {known[name].expected}")
        if not known[name].accepts(value):
            raise Unsupported(f"its option {name} cannot be {value!r}: set it to {known[name].expected}")
    return values
