"""Quantities as users write them, such as "25 ms", and as the code holds them: SI floats."""

import functools
import math
import re
from typing import TYPE_CHECKING, Annotated

from pydantic import BeforeValidator, Field

if TYPE_CHECKING:
    import pint

# Only the units of this field: pint's full list loads slowly, and reads "ft" as feet and "Ms" as 12 days.
_DEFINITIONS = """
kilo- = 1e3 = k-
centi- = 1e-2 = c-
milli- = 1e-3 = m-
micro- = 1e-6 = u- = µ- = μ-
nano- = 1e-9 = n-
pico- = 1e-12 = p-
femto- = 1e-15 = f-
second = [time] = s = sec
minute = 60 * second = min
hour = 60 * minute = h
hertz = 1 / second = Hz
meter = [length] = m
ampere = [current] = A
volt = [voltage] = V
tesla = [field] = T
coulomb = ampere * second = C
decibel = [level] = dB
octave = [span] = oct
"""
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_UNIT = re.compile(r"[^\W\d_]+(?: ?/ ?[^\W\d_]+)?")


@functools.cache
def _registry() -> "pint.UnitRegistry[float]":
    import pint

    registry: pint.UnitRegistry[float] = pint.UnitRegistry(None)
    registry.load_definitions(_DEFINITIONS.strip().splitlines())
    return registry


@functools.cache
def factor(unit: str, to: str) -> float | None:
    """How many `to` make one `unit`, or None if that is no such unit."""
    import pint

    # pint takes a trailing s for a plural, so that "mss" would pass as milliseconds.
    if not _UNIT.fullmatch(unit) or unit.endswith("ss"):
        return None
    try:
        return float(_registry().Quantity(1.0, unit).to(to).magnitude)
    except (pint.PintError, ValueError):
        return None


def parse(text: object, si: str, example: str) -> float:
    """The value of `text` in the unit `si`."""
    match = _QUANTITY.fullmatch(str(text).replace("−", "-"))
    if match is None:
        raise ValueError(f'{text!r} is not a quantity. Write a number and its unit, such as "{example}"')
    number, unit = match.groups()
    if not unit:
        raise ValueError(f'{number} has no unit. Write it with one, in quotes, such as "{example}"')
    if re.match(r",\d", unit):
        raise ValueError(f'"{text}" has a comma. Write decimals with a point, and no thousands separator')
    scale = factor(unit, si)
    if scale is None:
        raise ValueError(
            f'"{unit}" is not a unit for this value. Write it like "{example}"; letter case matters'
        )
    if not math.isfinite(value := float(number) * scale):
        raise ValueError(f'"{text}" is too large')
    # Twelve digits remove the conversion's rounding, so that "8 ms" equals "0.008 s".
    return float(f"{value:.12g}")


def parse_time(text: object) -> float:
    return parse(text, "s", "25 ms")


def parse_current(text: object) -> float:
    return parse(text, "A", "7.8 mA")


def parse_percent(text: object) -> float:
    match = _QUANTITY.fullmatch(str(text))
    if match is None or match[2] != "%":
        raise ValueError(f'{text!r} is not a percentage. Write it in quotes, such as "45 %"')
    if not 0 < float(match[1]) <= 100:
        raise ValueError(f"{text} is outside 0 to 100 %")
    return float(match[1])


def _parse_volume(text: object) -> float:
    if not (match := re.fullmatch(r"(.*\d\s*)([a-z]*m)(?:\^?3|³)\s*", str(text))):
        raise ValueError(f'{text!r} is not a volume. Write it like "100 mm3"')
    return parse(match[1] + match[2], "m", "100 mm3") * (factor(match[2], "m") or 0) ** 2


def _in(si: str, example: str) -> BeforeValidator:
    return BeforeValidator(lambda text: parse(text, si, example))


Time = Annotated[float, BeforeValidator(parse_time)]
Duration = Annotated[float, Field(gt=0), BeforeValidator(parse_time)]
Delay = Annotated[float, Field(ge=0), BeforeValidator(parse_time)]
Current = Annotated[float, Field(gt=0), BeforeValidator(parse_current)]
Volume = Annotated[float, Field(gt=0), BeforeValidator(_parse_volume)]
Charge = Annotated[float, Field(gt=0), _in("C", "5 uC")]
Percent = Annotated[float, BeforeValidator(parse_percent)]
Frequency = Annotated[float, Field(gt=0), _in("Hz", "70 Hz")]
Slope = Annotated[float, Field(gt=0), _in("dB/oct", "12 dB/oct")]
Voltage = Annotated[float, Field(gt=0), _in("V", "100 uV")]
MagneticField = Annotated[float, Field(gt=0), _in("T", "4000 fT")]
Gradient = Annotated[float, Field(gt=0), _in("T/m", "1000 fT/cm")]


def show_time(seconds: float) -> str:
    if abs(seconds) < 1:
        return f"{seconds * 1e3:.4g} ms"
    if seconds < 120:
        return f"{seconds:.4g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if rest else f"{minutes} min"


def show_current(amperes: float) -> str:
    return f"{amperes * 1e3:.6g} mA"


def show_charge(coulombs: float) -> str:
    return f"{coulombs * 1e6:.4g} uC"


def show_percent(percent: float) -> str:
    return f"{percent:.4g} %"


def show_rate(hertz: float) -> str:
    return f"{hertz:.4g} Hz"
