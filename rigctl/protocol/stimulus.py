"""A stimulus of a protocol, and the steps that join several into one trial."""

import itertools
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from .reading.document import Section
from .reading.fields import Count, Kind, SiteName, check_keys_of_kind, distinct, time_range
from .reading.spelling import nearest, spelt_as
from .reading.units import DelayTime, Duration, Frequency, parse_current, parse_percent, show_time
from .thresholds import THRESHOLD_NAMES

# From a trial's first onset to its end. Its markers follow it, and the analysis keeps its samples for them.
LONGEST_TRIAL = 10.0
_MOST_STEPS = 100
_LARGEST_WEIGHT = 100
_KEYS_OF_KIND = {
    "touch": ({"sites", "duration"}, {"valves", "train"}),
    "electric": ({"sites", "width", "current"}, {"polarity", "train"}),
    "tms": ({"sites", "power"}, set()),
    "none": (set(), set()),
    "cue": ({"duration"}, {"text", "tone"}),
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


class Train(Section):
    pulses: Annotated[Count, Field(ge=2)]
    rate: Frequency

    @property
    def period(self) -> float:
        return 1 / self.rate


class Stimulus(Section):
    code: Annotated[Count, Field(lt=2**24)] | None = None
    marker: str | None = None
    delay: DelayTime | None = None
    no_response_after: Count | None = None  # accepted trials
    kind: Literal[Kind, "none", "cue"] | None = None
    sites: Annotated[tuple[SiteName, ...], AfterValidator(distinct)] = ()
    duration: Duration = 0.0
    valves: Count = 1
    width: Duration = 0.0
    current: Annotated[float | dict[str, float], PlainValidator(_current)] = 0.0
    polarity: Literal["positive", "negative", "alternating"] = "positive"
    power: Annotated[float | dict[str, float], PlainValidator(_power)] = 0.0
    train: Train | None = None
    text: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    tone: Annotated[Frequency, Field(ge=100, le=8000)] | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.code is None and self.marker is None:
            raise ValueError("give it a trigger code, as in code = 1, or a marker")
        if self.train and self.kind == "tms":
            raise ValueError("rigctl gives TMS as single pulses only, so remove train")
        if self.no_response_after and self.kind in ("none", "cue"):
            raise ValueError("nothing touches the participant, so remove no_response_after")
        if self.no_response_after and self.kind == "tms":
            raise ValueError("the response alarms do not apply to TMS, so remove no_response_after")
        check_keys_of_kind(self, self.kind, _KEYS_OF_KIND)
        if self.kind == "cue" and not (self.text or self.tone):
            raise ValueError('a cue needs text, as in text = "<", or a tone, as in tone = "1000 Hz"')
        if self.train and (self.duration or self.width) >= self.train.period:
            raise ValueError(
                f"the pulses of the train are {show_time(self.train.period)} apart, so each must be shorter"
            )
        if (self.train or self.kind == "cue") and self.length > LONGEST_TRIAL:
            raise ValueError(f"this lasts {show_time(self.length)}, and the limit is {LONGEST_TRIAL:g} s")
        return self

    @property
    def onsets(self) -> list[float]:
        """Of its pulses, from the first."""
        return [n * self.train.period for n in range(self.train.pulses)] if self.train else [0.0]

    @property
    def length(self) -> float:
        """How long it acts on the body, from its first pulse to the end of its last."""
        return (self.duration or self.width) + (
            (self.train.pulses - 1) * self.train.period if self.train else 0
        )

    @property
    def follows_thresholds(self) -> bool:
        return isinstance(self.current, dict) or isinstance(self.power, dict)

    @property
    def leaves_artifact(self) -> bool:
        """True also for the stimuli of somebody else's recording, whose kind is unknown."""
        return self.kind not in ("touch", "none", "cue")


class Step(Section):
    stimulus: str
    # From the onset of the step before, at the least and at the most.
    after: Annotated[tuple[DelayTime, DelayTime], BeforeValidator(time_range)] | None = None


def _steps(steps: tuple[Step, ...]) -> tuple[Step, ...]:
    if not 1 <= len(steps) <= _MOST_STEPS:
        raise ValueError(f"a sequence has 1 to {_MOST_STEPS} steps")
    if steps[0].after:
        raise ValueError("the first step begins the trial, so remove its after")
    for number, step in enumerate(steps[1:], 2):
        if step.after is None:
            raise ValueError(f'say when step {number} comes, as in after = "500 ms", from onset to onset')
        if step.after[0] > step.after[1]:
            raise ValueError(f"write the shorter delay of step {number} first")
    return steps


Steps = Annotated[tuple[Step, ...], AfterValidator(_steps)]


def offsets_of(steps: tuple[Step, ...], *, longest: bool) -> list[float]:
    """Each onset from the first, with every delay at its shortest or its longest."""
    delays = (step.after[longest] if step.after else 0.0 for step in steps)
    return [round(offset, 6) for offset in itertools.accumulate(delays)]
