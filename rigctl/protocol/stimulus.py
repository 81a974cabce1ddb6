"""A stimulus of a protocol."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from .document import Section
from .fields import Count, Kind, SiteName, check_keys_of_kind, distinct
from .spelling import nearest, spelt_as
from .thresholds import THRESHOLD_NAMES
from .units import Delay, Duration, parse_current, parse_percent

_LARGEST_WEIGHT = 100
_KEYS_OF_KIND = {
    "touch": ({"sites", "duration"}, {"valves"}),
    "electric": ({"sites", "width", "current"}, {"polarity"}),
    "tms": ({"sites", "power"}, set()),
}


def _current(value: object) -> float | dict[str, float]:
    if isinstance(value, str) and value.rstrip().endswith("%"):
        raise ValueError("write a share of a threshold as its multiple, as in { motor = 1.2 }")
    if not isinstance(value, dict):
        if (amperes := parse_current(value)) <= 0:
            raise ValueError("a current must be above zero")
        return amperes
    return _weights(value)


def _power(value: object) -> float | dict[str, float]:
    return _weights(value) if isinstance(value, dict) else parse_percent(value)


def _weights(value: dict[str, float]) -> dict[str, float]:
    weights = {spelt_as(name, THRESHOLD_NAMES): weight for name, weight in value.items()}
    if not weights or len(weights) < len(value):
        raise ValueError("name a threshold, and each only once, as in { motor = 1.5 }")
    for name, weight in weights.items():
        if name not in THRESHOLD_NAMES:
            raise ValueError(f'"{name}" is not a threshold. {nearest(name, THRESHOLD_NAMES)}')
        if type(weight) not in (int, float) or not abs(weight) <= _LARGEST_WEIGHT:
            raise ValueError(
                f"the weight of {name} must be a plain number up to {_LARGEST_WEIGHT}, such as 1.25"
            )
    return weights


class Stimulus(Section):
    code: Annotated[Count, Field(lt=2**24)] | None = None
    marker: str | None = None
    delay: Delay | None = None
    kind: Kind | None = None
    sites: Annotated[tuple[SiteName, ...], AfterValidator(distinct)] = ()
    duration: Duration = 0.0
    valves: Count = 1
    width: Duration = 0.0
    current: Annotated[float | dict[str, float], PlainValidator(_current)] = 0.0
    polarity: Literal["positive", "negative", "alternating"] = "positive"
    power: Annotated[float | dict[str, float], PlainValidator(_power)] = 0.0

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.code is None and self.marker is None:
            raise ValueError("give it a trigger code, as in code = 1, or a marker")
        check_keys_of_kind(self, self.kind, _KEYS_OF_KIND)
        return self

    @property
    def length(self) -> float:
        """How long it acts on the body."""
        return self.duration or self.width

    @property
    def follows_thresholds(self) -> bool:
        return isinstance(self.current, dict) or isinstance(self.power, dict)

    @property
    def leaves_artifact(self) -> bool:
        """True also for the stimuli of somebody else's recording, whose kind is unknown."""
        return self.kind != "touch"
