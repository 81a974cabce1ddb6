"""Checks what a script passes, and words refusals in its terms."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Iterator
from pathlib import Path

from rigctl.errors import Refusal
from rigctl_analysis.errors import AnalysisError

PathLike = str | os.PathLike[str]

# The options of the command line that are keywords here.
_OPTION = re.compile(
    r"(?<![\w-])--(out|protocol|rig|subject|seed|trials|thresholds|sensors|stream|markers|unit|delay|yes|sim"
    r"|trigger-channel|trigger-mask|recording)(?![\w-])( FILE| NAME)?"
)


@contextlib.contextmanager
def in_python_words() -> Iterator[None]:
    try:
        yield
    except (Refusal, AnalysisError) as error:
        text = _OPTION.sub(lambda found: f"`{found[1].replace('-', '_')}`", str(error))
        raise Refusal(text.replace("`recording`", "`recordings`")) from None


def path_of(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise TypeError(f"{name} must be a path, not {_shown(value)}")
    return Path(value).expanduser()


def optional_path(name: str, value: object) -> Path | None:
    return None if value is None else path_of(name, value)


def optional_file(name: str, value: object) -> str | None:
    """A path, or the name of something bundled."""
    return None if value is None else str(path_of(name, value))


def text_of(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, not {_shown(value)}")
    return value


def optional_text(name: str, value: object) -> str | None:
    return None if value is None else text_of(name, value)


def optional_count(name: str, value: object, least: int) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {_shown(value)}")
    if int(value) < least:
        raise ValueError(f"{name} must be {least} or more, not {value}")
    return int(value)


def optional_seconds(name: str, value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"{name} must be a number of seconds, not {_shown(value)}")
    return float(value)


def flag_of(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {_shown(value)}")
    return value


def _shown(value: object) -> str:
    return repr(value) if isinstance(value, str | numbers.Number | None) else f"a {type(value).__name__}"
