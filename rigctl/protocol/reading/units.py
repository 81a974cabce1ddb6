"""Quantities as users write them, such as "25 ms", and as the code holds them: SI floats."""

import re
import reprlib
import unicodedata
from collections import Counter
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

# Only the units of this field, in lower case. With no mega among them, no letter case can make one.
_PREFIXES = {
    1.0: [""],
    1e3: ["k", "kilo"],
    1e-2: ["c", "centi"],
    1e-3: ["m", "milli"],
    1e-6: ["u", "μ", "micro"],
    1e-9: ["n", "nano"],
    1e-12: ["p", "pico"],
    1e-15: ["f", "femto"],
}
_BASES = {
    "s": "s sec secs second seconds",
    "Hz": "hz hertz",
    "m": "m meter meters metre metres",
    "A": "a amp amps ampere amperes",
    "V": "v volt volts",
    "T": "t tesla teslas",
    "C": "c coulomb coulombs",
}
_UNITS = {
    **{
        prefix + spelling: (scale, base)
        for scale, prefixes in _PREFIXES.items()
        for prefix in prefixes
        for base, spellings in _BASES.items()
        for spelling in spellings.split()
    },
    **dict.fromkeys(("min", "mins", "minute", "minutes"), (60.0, "s")),
    **dict.fromkeys(("h", "hour", "hours"), (3600.0, "s")),
    **dict.fromkeys(("db", "decibel", "decibels"), (1.0, "dB")),
    **dict.fromkeys(("oct", "octave"), (1.0, "oct")),
}
# Refused, as they could be meant either way. "MS" and "MM" spell no mega unit of time or length.
_MEGA = {"Ms", "Mm", "MHz", "MHZ", "Mhz", *(f"M{letter}" for letter in "AaVvTtCc")}
_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?) ?(.*)", re.ASCII)
_DASHES = dict.fromkeys(map(ord, "−–\u2010\u2011"), "-")
_LONGEST = 64
_SMALLEST, _LARGEST = 1e-20, 1e6  # in SI units

AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def factor(unit: str, to: str) -> float | None:
    """How many `to` make one `unit`, or None if that is no such unit."""
    given, wanted = _meaning(unit), _meaning(to)
    return given[0] / wanted[0] if given and wanted and given[1] == wanted[1] else None


def _meaning(unit: str) -> tuple[float, list[str]] | None:
    """The scale and the base units of "ms" or "fT/cm"."""
    parts = [part.strip() for part in unit.split("/")]
    if len(parts) > 2 or any(part.casefold() not in _UNITS or part in _MEGA for part in parts):
        return None
    scales, bases = zip(*(_UNITS[part.casefold()] for part in parts), strict=True)
    return scales[0] / (scales[1] if len(parts) == 2 else 1), list(bases)


def tidy(text: object) -> str:
    """With plain spaces, digits and minus signs."""
    return " ".join(unicodedata.normalize("NFKC", str(text).replace("³", "^3")).translate(_DASHES).split())


def split_quantity(text: object, example: str) -> tuple[float, str]:
    """The number, and whatever follows it."""
    match = _QUANTITY.fullmatch(tidy(text)) if len(str(text)) <= _LONGEST else None
    if match is None:
        raise ValueError(
            f'{reprlib.repr(text)} is not a quantity. Write a number and its unit, such as "{example}"'
        )
    number, rest = match.groups()
    if AMBIGUOUS_COMMA.fullmatch(number):
        raise ValueError(
            f'the comma in "{text}" may mark decimals or thousands. '
            f"Write {number.replace(',', '.')} or {number.replace(',', '')}"
        )
    if re.match(r"[.,'\u2019]?\d", rest):
        raise ValueError(f'"{text}" has a separator inside its number. Write no thousands separator')
    return float(number.replace(",", ".")), rest


def parse(text: object, si: str, example: str) -> float:
    """The value of `text` in the unit `si`."""
    number, unit = split_quantity(text, example)
    if not unit:
        raise ValueError(f'{text} has no unit. Write it with one, in quotes, such as "{example}"')
    return _in_range(number * scale_of(unit, si, example), text)


def scale_of(unit: str, si: str, example: str) -> float:
    """As `factor`, but raises a `ValueError` that says what is wrong."""
    if scale := factor(unit, si):
        return scale
    if factor(unit.lower(), si):
        raise ValueError(
            f'the capital M in "{unit}" would mean mega. For milli, write a small m, as in "{example}"'
        )
    raise ValueError(f'"{unit}" is not a unit for this value. Write it like "{example}"')


def _in_range(value: float, text: object) -> float:
    if value and not _SMALLEST <= abs(value) <= _LARGEST:
        raise ValueError(f'"{text}" is too {"large" if abs(value) > 1 else "small"}')
    # Twelve digits remove the conversion's rounding, so that "8 ms" equals "0.008 s".
    return float(f"{value:.12g}")


def parse_time(text: object) -> float:
    return parse(text, "s", "25 ms")


def parse_frequency(text: object) -> float:
    return parse(text, "Hz", "250 Hz")


def parse_current(text: object) -> float:
    return parse(text, "A", "7.8 mA")


def parse_percent(text: object) -> float:
    number, unit = split_quantity(text, "45 %")
    if unit != "%":
        raise ValueError(f'{text!r} is not a percentage. Write it in quotes, such as "45 %"')
    if not 0 < number <= 100:
        raise ValueError(f"{text} is outside 0 to 100 %")
    return _in_range(number, text)


def _parse_volume(text: object) -> float:
    number, unit = split_quantity(text, "100 mm3")
    if not unit.endswith("3"):
        raise ValueError(f'{text!r} is not a volume. Write it like "100 mm3"')
    return _in_range(number * scale_of(unit[:-1].removesuffix("^"), "m", "100 mm3") ** 3, text)


class Amplitude(NamedTuple):
    value: float
    unit: str  # in which the results give that kind of waveform


def parse_amplitude(text: object) -> Amplitude:
    number, unit = split_quantity(text, "0.2 uV")
    scales = {shown: factor(unit, tidy(shown)) for shown in ("µV", "fT", "fT/cm")}
    scales["nAm"] = 1.0 if unit.replace(" ", "").casefold() == "nam" else None
    for shown, scale in scales.items():
        if scale and number > 0:
            return Amplitude(_in_range(number * scale, text), shown)
    raise ValueError(
        f'{text!r} is no amplitude above zero. Write it like "0.2 uV", "5 fT", "2 fT/cm" or "1 nAm"'
    )


def _in(si: str, example: str) -> BeforeValidator:
    return BeforeValidator(lambda text: parse(text, si, example))


Time = Annotated[float, BeforeValidator(parse_time)]
Duration = Annotated[float, Field(gt=0), BeforeValidator(parse_time)]
DelayTime = Annotated[float, Field(ge=0), BeforeValidator(parse_time)]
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


def show_minutes(seconds: float) -> str:
    """For an estimate."""
    return f"{max(round(seconds / 60), 1)} min"


def show_count(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def show_current(amperes: float) -> str:
    return f"{amperes * 1e3:.6g} mA"


def show_charge(coulombs: float) -> str:
    return f"{coulombs * 1e6:.4g} uC"


def show_percent(percent: float) -> str:
    return f"{percent:.4g} %"


def show_rate(hertz: float) -> str:
    return f"{hertz:.4g} Hz"


def show_counts(counts: Counter[Any], most: int = 6) -> str:
    """The commonest, as in "7 (3×), 109 (2×)"."""
    listed = ", ".join(f"{str(key)[:40]} ({count}×)" for key, count in counts.most_common(most))
    return listed + (f" and {len(counts) - most} more" if len(counts) > most else "")
