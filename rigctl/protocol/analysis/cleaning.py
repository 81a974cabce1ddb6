"""What is done to a whole recording before it is averaged, and filters for the averages."""

from typing import Annotated, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from ..reading.document import Section
from ..reading.fields import Flag
from ..reading.units import Duration, Frequency, Slope
from .sections import length

_SLOPE_PER_ORDER = 6
_FARTHEST_DESTINATION = 0.1  # m


class FilterSection(Section):
    cutoff: Frequency
    slope: Slope

    @field_validator("slope")
    @classmethod
    def _is_butterworth(cls, slope: float) -> float:
        if slope % _SLOPE_PER_ORDER or slope > 48:
            raise ValueError(f"{slope:g} dB/oct is not offered. Use a multiple of 6 dB/oct, up to 48")
        return slope

    @property
    def order(self) -> int:
        return round(self.slope / _SLOPE_PER_ORDER)


class DirectedFilter(FilterSection):
    forward: Flag = False


class FiltersSection(Section):
    highpass: DirectedFilter | None = None
    lowpass: DirectedFilter | None = None

    @model_validator(mode="after")
    def _leave_a_band(self) -> Self:
        if self.highpass and self.lowpass and self.highpass.cutoff >= self.lowpass.cutoff:
            raise ValueError("highpass must have a lower cutoff than lowpass")
        return self


def _destination(value: object) -> str | tuple[float, ...]:
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, list) and len(value) == 3:
        place = tuple(map(length, value))
        if max(map(abs, place)) <= _FARTHEST_DESTINATION:
            return place
    raise ValueError(
        "give a session's folder, a .pos or FIF file, or the helmet's origin in the head frame, "
        'as in ["0 mm", "0 mm", "40 mm"]'
    )


class Sss(Section):
    temporal: Duration | None = None
    calibration: str | None = None
    cross_talk: str | None = None
    find_bad: Flag = True
    destination: Annotated[str | tuple[float, ...] | None, PlainValidator(_destination)] = None


class Ica(Section):
    blinks: Flag = False
    heartbeat: Flag = False
    components: Annotated[int, Field(strict=True, ge=2, le=100)] = 20
    eye_channel: str | None = None
    heart_channel: str | None = None

    @model_validator(mode="after")
    def _removes_something(self) -> Self:
        if not (self.blinks or self.heartbeat):
            raise ValueError("this would remove nothing. Add blinks = true or heartbeat = true")
        return self


class Clean(FiltersSection):
    sss: Sss | None = None
    notch: tuple[Frequency, ...] = ()
    ica: Ica | None = None
    interpolate: Flag = False
