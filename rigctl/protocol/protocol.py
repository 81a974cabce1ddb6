"""A protocol: what happens. It moves between labs."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from .analysis import Analysis
from .fields import Count, Flag, Kind, Name, SiteName, check_keys_of_kind, distinct
from .files import Document, Table, nearest
from .thresholds import THRESHOLD_NAMES
from .units import Delay, Duration, Volume, parse_current, parse_percent

MOST_TRIALS = 200_000

_KEYS_OF_KIND = {
    "touch": ({"sites", "duration"}, {"valves"}),
    "electric": ({"sites", "width", "current"}, {"polarity"}),
    "tms": ({"sites", "power"}, set()),
}


def _current(value: object) -> float | dict[str, float]:
    if not isinstance(value, dict):
        if (amperes := parse_current(value)) <= 0:
            raise ValueError("a current must be above zero")
        return amperes
    return _weights(value)


def _power(value: object) -> float | dict[str, float]:
    return _weights(value) if isinstance(value, dict) else parse_percent(value)


def _weights(value: dict[str, float]) -> dict[str, float]:
    for name, weight in value.items():
        if name not in THRESHOLD_NAMES:
            raise ValueError(f'"{name}" is not a threshold. {nearest(name, THRESHOLD_NAMES)}')
        if type(weight) not in (int, float) or not math.isfinite(weight):
            raise ValueError(f"the weight of {name} must be a plain number, such as 1.25")
    if not value:
        raise ValueError("name a threshold, as in { motor = 1.5 }")
    return value


def _range(value: object) -> object:
    if isinstance(value, list) and len(value) != 2:
        raise ValueError('give one time, or the shortest and the longest, as in ["500 ms", "700 ms"]')
    return value if isinstance(value, list) else [value, value]


def _block_order(value: object) -> object:
    if value in ("listed", "shuffled"):
        return value
    if isinstance(value, list) and value and all(isinstance(order, list) and order for order in value):
        return tuple(tuple(map(str, order)) for order in value)
    raise ValueError('write "listed", "shuffled", or orders to draw from, as in [["a", "b"], ["b", "a"]]')


class Stimulus(Table):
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
    def leaves_artifact(self) -> bool:
        """True also for the stimuli of somebody else's recording, whose kind is unknown."""
        return self.kind != "touch"


class StopRule(Table):
    """Ends a block once the average is good enough."""

    snr: Annotated[float, Field(strict=True, gt=1)] | None = None
    confidence_volume: Volume | None = None
    stimulus: str | None = None  # by default, all of the block's
    min_trials: Count = 30  # since a few trials can look good by chance

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if self.snr is None and self.confidence_volume is None:
            raise ValueError('give snr, as in snr = 2.5, or confidence_volume, as in "100 mm3"')
        return self

    def is_met(self, snr: float | None, volume: float | None) -> bool:
        clear = self.snr is None or (snr is not None and snr >= self.snr)
        return clear and (
            self.confidence_volume is None or (volume is not None and volume <= self.confidence_volume)
        )


class Block(Table):
    name: Name
    duration: Duration | None = None
    trials: Count | None = None
    interval: Annotated[tuple[Duration, Duration], BeforeValidator(_range)] = (0.0, 0.0)
    mix: dict[str, Annotated[float, Field(strict=True, gt=0)]] = Field(default_factory=dict)
    min_gap: dict[str, Annotated[int, Field(strict=True, ge=0)]] = Field(default_factory=dict)
    count: str | None = None
    prompt: str | None = None
    masking: Flag = False
    screen: Literal["fixation", "blank", "video"] | None = None
    instructions: str | None = None
    stop_at: StopRule | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.duration is None) == (self.trials is None):
            raise ValueError("give either duration or trials")
        if not self.model_fields_set & {"mix", "interval", "trials"}:
            return self  # rest, or the empty room
        if missing := [key for key in ("mix", "interval") if key not in self.model_fields_set]:
            raise ValueError(f"a block with stimuli needs {' and '.join(missing)}")
        if self.interval[0] > self.interval[1]:
            raise ValueError("write the shorter interval first")
        # The tolerance lets three shares of 0.333 pass.
        if abs((total := sum(self.mix.values())) - 1) > 0.0011:
            raise ValueError(f"the shares in mix add up to {total:g}. Make them add up to 1")
        if not 1 <= self.size <= MOST_TRIALS:
            raise ValueError(f"this makes {self.size} trials, and a block holds 1 to {MOST_TRIALS}")
        return self

    @property
    def size(self) -> int:
        """The number of trials: as given, or as many whole mean intervals as fit."""
        if self.duration is None or not self.mix:
            return self.trials or 0
        return math.floor(min(self.duration / (sum(self.interval) / 2), 1e15) + 1e-9)


class Protocol(Document):
    title: str = ""
    block_order: Annotated[
        Literal["listed", "shuffled"] | tuple[tuple[str, ...], ...], PlainValidator(_block_order)
    ] = "listed"
    stimuli: Annotated[dict[Name, Stimulus], Field(min_length=1)]
    blocks: tuple[Block, ...] = ()
    analysis: Analysis | None = None

    def conditions(self) -> dict[str, str]:
        """The stimulus of each condition. Blocks of one name pool."""
        if not self.blocks:
            return {name: name for name in self.stimuli}
        return {condition_name(block.name, name): name for block in self.blocks for name in block.mix}

    @property
    def attachments(self) -> dict[str, str]:
        """Further files that belong to it, by name."""
        return {}

    def delivered(self) -> dict[str, Stimulus]:
        """The stimuli that some block uses."""
        return {name: self.stimuli[name] for block in self.blocks for name in block.mix}

    def check(self) -> None:
        self._check_labels()
        for number, block in enumerate(self.blocks, 1):
            self._check_block(block, f"blocks[{number}]")
        if isinstance(self.block_order, tuple):
            names = [block.name for block in self.blocks]
            for name in (name for order in self.block_order for name in order):
                if name not in names:
                    raise self.refusal("block_order", f'there is no block "{name}". {nearest(name, names)}')
                if names.count(name) > 1:
                    raise self.refusal(
                        "block_order", f'two blocks are called "{name}". Define it once, and list it twice.'
                    )

    def _check_labels(self) -> None:
        for key in ("code", "marker"):
            owners: dict[object, str] = {}
            for name, stimulus in self.stimuli.items():
                label = getattr(stimulus, key)
                if label is not None and owners.setdefault(label, name) != name:
                    raise self.refusal(
                        f"stimuli.{name}.{key}", f"{label!r} is taken by {owners[label]}. Give each its own."
                    )

    def _check_block(self, block: Block, key: str) -> None:
        for name in block.mix:
            if name not in self.stimuli:
                raise self.refusal(
                    f"{key}.mix", f'there is no stimulus "{name}". {nearest(name, self.stimuli)}'
                )
            stimulus = self.stimuli[name]
            if stimulus.kind is None or stimulus.code is None:
                raise self.refusal(
                    f"stimuli.{name}", "a stimulus that a block delivers needs a kind and a code."
                )
        if block.stop_at and not (
            self.analysis and (self.analysis.dipole or not block.stop_at.confidence_volume)
        ):
            raise self.refusal(
                f"{key}.stop_at", "this needs [analysis], and a confidence volume needs its dipole window."
            )
        watched = block.stop_at.stimulus if block.stop_at else None
        for part, names in (
            ("min_gap", list(block.min_gap)),
            ("count", [block.count]),
            ("stop_at", [watched]),
        ):
            if stray := [name for name in names if name is not None and name not in block.mix]:
                raise self.refusal(
                    f"{key}.{part}", f'"{stray[0]}" is not in the mix. {nearest(stray[0], block.mix)}'
                )


def condition_name(block: str, stimulus: str) -> str:
    return f"{block}/{stimulus}"
