"""A protocol: its stimuli, and the blocks that give them. It moves between labs."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from rigctl.errors import Refusal

from .analysis.averaging import Analysis
from .block import MOST_TRIALS, Block, read_trials
from .channels import Channels
from .ordering import BlockOrder, listed_orders, parse_block_order
from .reading.document import Document, Section
from .reading.fields import Count, Kind, Name, SiteName, check_keys_of_kind, distinct
from .reading.fields import condition_name as condition_name
from .reading.fields import split_condition as split_condition
from .reading.spelling import keys_under, nearest, spelt_as, texts_under
from .reading.units import DelayTime, Duration, parse_current, parse_percent, show_current, show_time
from .thresholds import THRESHOLD_NAMES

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
    delay: DelayTime | None = None
    no_response_after: Count | None = None  # accepted trials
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
        if self.no_response_after and self.kind == "tms":
            raise ValueError("the response alarms do not apply to TMS, so remove no_response_after")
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


_MOST_BLOCKS = 1000
# By key of a stimulus, the least that is usual.
_LEAST = {"current": (1e-4, show_current), "width": (1e-5, show_time), "duration": (1e-3, show_time)}
# By channel type, the range of a limit that rejects some trials and not all.
_USUAL_LIMITS = {"grad": (1e-12, 1e-8), "mag": (1e-13, 1e-9), "eeg": (1e-6, 1e-2), "eog": (1e-6, 1e-2)}
_LARGEST_MULTIPLE = 5


class Protocol(Document):
    most_entries: ClassVar = {"stimuli": 1000, "blocks": _MOST_BLOCKS}

    title: str = ""
    block_order: Annotated[BlockOrder, PlainValidator(parse_block_order)] = "listed"
    stimuli: Annotated[dict[Name, Stimulus], Field(min_length=1)]
    blocks: tuple[Block, ...] = ()
    channels: Channels | None = None
    analysis: Analysis | None = None

    @classmethod
    def references(cls, tables: dict[str, Any]) -> dict[str, Collection[str]]:
        stimuli = dict.fromkeys(("mix", "min_gap", "count", "stimulus"), keys_under(tables, "stimuli"))
        return {**stimuli, "block_order": texts_under(tables, "blocks", "name")}

    def conditions(self) -> dict[str, str]:
        """The stimulus of each condition. Blocks of one name pool."""
        if not self.blocks:
            return {name: name for name in self.stimuli}
        return {condition_name(block.name, name): name for block in self.blocks for name in block.mix}

    @property
    def attachments(self) -> dict[str, str]:
        """Its trial tables, by the names that `text` gives them."""
        return {
            _attachment_name(number, block.table): block.trial_table.as_csv()
            for number, block in enumerate(self.blocks, 1)
            if block.table and block.trial_table
        }

    @property
    def text(self) -> str:
        """As written, except that each table is one of `attachments`."""
        if not any(block.table for block in self.blocks):
            return self._text
        import tomlkit

        document = tomlkit.parse(self._text)
        written: Any = document[_key_in(document, "blocks")]
        for number, (block, keys) in enumerate(zip(self.blocks, written, strict=True), 1):
            if block.table:
                keys[_key_in(keys, "table")] = _attachment_name(number, block.table)
        return tomlkit.dumps(document)

    def delivered(self) -> dict[str, Stimulus]:
        """The stimuli that some block uses."""
        return {name: self.stimuli[name] for block in self.blocks for name in block.mix}

    def completed(self, folder: Path | None) -> Self:
        blocks, trials = [], 0
        for number, block in enumerate(self.blocks, 1):
            blocks.append(block if block.table is None else self._with_table(block, number, folder))
            self._check_trials("blocks", trials := trials + blocks[-1].size)
        return self.model_copy(update={"blocks": tuple(blocks)})

    def check(self) -> None:
        self._check_labels()
        spellings: dict[str, str] = {}
        for number, block in enumerate(self.blocks, 1):
            self._check_block(block, f"blocks[{number}]")
            if (first := spellings.setdefault(block.name.casefold(), block.name)) != block.name:
                raise self.refusal(
                    f"blocks[{number}].name",
                    f'"{block.name}" and "{first}" differ only in letter case. '
                    "Spell them alike to pool them, or rename one.",
                )
        for order in listed_orders(self.block_order):
            self._check_order(order)
        try:
            if self.analysis:
                self.analysis.check_conditions(self.conditions())
        except ValueError as error:
            raise Refusal(f"{self.file}, analysis.{error}") from None

    def _with_table(self, block: Block, number: int, folder: Path | None) -> Block:
        try:
            if folder is None:
                raise Refusal("only a protocol that is read from a file can have a table")
            # A protocol moves between systems, so either slash parts folders.
            path = folder / str(block.table).strip().replace("\\", "/")
            return block.with_table(
                read_trials(path, block.columns, self.stimuli, sheet=block.sheet, unit=block.interval_unit)
            )
        except (Refusal, ValueError) as error:
            cause = str(error) if str(error).endswith((".", "?")) else f"{error}."
            raise self.refusal(f"blocks[{number}].table", cause) from None

    def _check_trials(self, key: str, trials: int) -> None:
        if trials > MOST_TRIALS:
            raise self.refusal(key, f"this is above the limit of {MOST_TRIALS} trials in a session.")

    def _check_order(self, order: tuple[str, ...]) -> None:
        if len(order) > _MOST_BLOCKS:
            raise self.refusal("block_order", f"this is above the limit of {_MOST_BLOCKS} blocks.")
        names = [block.name for block in self.blocks]
        for name in order:
            if name not in names:
                raise self.refusal("block_order", f'there is no block "{name}". {nearest(name, names)}')
            if names.count(name) > 1:
                raise self.refusal(
                    "block_order", f'two blocks are called "{name}". Define it once, and list it twice.'
                )
        self._check_trials("block_order", sum(self.blocks[names.index(name)].size for name in order))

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
        if block.stop_at and self.analysis and block.stop_at.component is not None:
            try:
                self.analysis.check_goal(
                    block.stop_at.component, block.stop_at.of, block.stop_at.standard_error
                )
            except ValueError as error:
                raise self.refusal(f"{key}.stop_at", str(error)) from None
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


def _attachment_name(number: int, table: str) -> str:
    """No file of a session begins with "table-", and nothing of the path is left but plain letters."""
    stem = re.sub(r"^table-\d+-", "", Path(table.replace("\\", "/")).stem)
    return f"table-{number}-{re.sub(r'[^A-Za-z0-9_-]+', '-', stem)[:40]}.csv"


def _key_in(table: Any, key: str) -> str:
    return next(str(written) for written in table if written.strip().casefold() == key)


def doubts_about(protocol: Protocol) -> Iterator[str]:
    """Values that are allowed, and more likely a slip of the unit than meant."""
    for name, stimulus in protocol.stimuli.items():
        for key, (least, show) in _LEAST.items():
            if isinstance(value := getattr(stimulus, key), float) and 0 < value < least:
                yield f"stimuli.{name}.{key} is only {show(value)}. Check its unit."
        for key in ("current", "power"):
            if isinstance(weights := getattr(stimulus, key), dict) and (
                (total := sum(weights.values())) > _LARGEST_MULTIPLE
            ):
                yield f"stimuli.{name}.{key} is {total:g} times the threshold. Check it."
    if protocol.analysis is None:
        return
    for key in ("amplitude", "step"):
        for kind, limit in getattr(protocol.analysis.reject, key).by_type().items():
            low, high = _USUAL_LIMITS[kind]
            if not low <= limit <= high:
                effect = "every trial" if limit < low else "no trial"
                yield f"analysis.reject.{key}.{kind} would reject {effect}. Check its unit."
