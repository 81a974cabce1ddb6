"""A protocol: its stimuli, and the blocks that give them. It moves between labs."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, PlainValidator

from rigctl.errors import Refusal

from .analysis.averaging import Analysis
from .analysis.paradigms import Design, Selection, check_paradigm, selections_of
from .block import MOST_TRIALS, Block, read_trials
from .channels import Channels
from .ordering import BlockOrder, listed_orders, parse_block_order
from .reading.document import Document
from .reading.fields import Name
from .reading.fields import condition_name as condition_name
from .reading.fields import split_condition as split_condition
from .reading.spelling import keys_under, nearest, texts_under
from .reading.units import show_current, show_time
from .stimulus import LONGEST_TRIAL, Step, Steps, offsets_of
from .stimulus import Stimulus as Stimulus

_MOST_BLOCKS = 1000
# By key of a stimulus, the least that is usual.
_LEAST = {"current": (1e-4, show_current), "width": (1e-5, show_time), "duration": (1e-3, show_time)}
# By channel type, the range of a limit that rejects some trials and not all.
_USUAL_LIMITS = {"grad": (1e-12, 1e-8), "mag": (1e-13, 1e-9), "eeg": (1e-6, 1e-2), "eog": (1e-6, 1e-2)}
_LARGEST_MULTIPLE = 5


class Protocol(Document):
    most_entries: ClassVar = {"stimuli": 1000, "sequences": 1000, "blocks": _MOST_BLOCKS}

    title: str = ""
    block_order: Annotated[BlockOrder, PlainValidator(parse_block_order)] = "listed"
    stimuli: Annotated[dict[Name, Stimulus], Field(min_length=1)]
    sequences: dict[Name, Steps] = Field(default_factory=dict)
    blocks: tuple[Block, ...] = ()
    channels: Channels | None = None
    analysis: Analysis | None = None

    @classmethod
    def references(cls, tables: dict[str, Any]) -> dict[str, Collection[str]]:
        trials = [*keys_under(tables, "stimuli"), *keys_under(tables, "sequences")]
        keys = (
            "mix",
            "min_gap",
            "count",
            "stimulus",
            "stimuli",
            "sequence",
            "sequences",
            "alone",
            "targets",
            "previous",
        )
        blocks = dict.fromkeys(("block_order", "block"), texts_under(tables, "blocks", "name"))
        return {**dict.fromkeys(keys, trials), **blocks}

    def steps_of(self, name: str) -> tuple[Step, ...]:
        """Of a sequence, or of a stimulus that is a trial by itself."""
        return self.sequences.get(name) or (Step(stimulus=name),)

    def stimuli_in(self, block: Block) -> list[str]:
        return list(dict.fromkeys(step.stimulus for name in block.mix for step in self.steps_of(name)))

    def length_of(self, name: str) -> float:
        """Of a trial at its longest."""
        steps = self.steps_of(name)
        timed = zip(offsets_of(steps, longest=True), steps, strict=True)
        return max(offset + self.stimuli[step.stimulus].length for offset, step in timed)

    def is_target(self, block: Block, name: str) -> bool:
        """Whether a trial of this stimulus or sequence calls for the answer yes."""
        if block.response and block.response.targets:
            return name in block.response.targets
        return any(self.stimuli[step.stimulus].sites for step in self.steps_of(name))

    def conditions(self) -> dict[str, str]:
        """The stimulus of each condition. Blocks of one name pool."""
        if not self.blocks:
            return {name: name for name in self.stimuli}
        return {
            condition_name(block.name, name): name for block in self.blocks for name in self.stimuli_in(block)
        }

    def selections(self) -> dict[str, Selection]:
        """The further conditions, which may share trials with each other and with those of `conditions`."""
        return selections_of(self.analysis, self.analysis.epoch, self.design) if self.analysis else {}

    def stimuli_of(self, condition: str) -> list[str]:
        """Those that a condition of either kind can hold."""
        if not (own := self.selections().get(condition)):
            return [name for name in [split_condition(condition)[1]] if name in self.stimuli]
        mixes = [name for b in self.blocks if b.name in (own.block or [b.name]) for name in b.mix]
        found = (
            step.stimulus
            for name in (mixes if self.blocks else self.stimuli)
            for number, step in enumerate(self.steps_of(name), 1)
            if name in (own.sequence or [name]) and own.step in (None, number)
        )
        return [name for name in dict.fromkeys(found) if name in (own.stimulus or [name])]

    def promises_a_response(self, condition: str) -> bool:
        """Whether to lack one is a fault. A stimulus near the threshold, or just after another, may."""
        block, name = split_condition(condition)
        if (stimulus := self.stimuli.get(name)) is None or stimulus.kind in ("tms", "none", "cue"):
            return False
        blocks = [own for own in self.blocks if own.name == block]
        if stimulus.no_response_after or not blocks:
            return True
        if stimulus.kind == "electric" and any(own.response for own in blocks):
            return False
        felt = (
            [s.stimulus for s in self.steps_of(trial) if self.stimuli[s.stimulus].sites]
            for own in blocks
            for trial in own.mix
        )
        return any(steps[:1] == [name] for steps in felt)

    @property
    def design(self) -> Design:
        return Design(self.stimuli, self.sequences, self.blocks, self.conditions())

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
        return {name: self.stimuli[name] for block in self.blocks for name in self.stimuli_in(block)}

    def completed(self, folder: Path | None) -> Self:
        blocks, trials = [], 0
        for number, block in enumerate(self.blocks, 1):
            blocks.append(
                block.with_runs() if block.table is None else self._with_table(block, number, folder)
            )
            self._check_trials("blocks", trials := trials + blocks[-1].size)
        return self.model_copy(update={"blocks": tuple(blocks)})

    def check(self) -> None:
        self._check_labels()
        for name in self.sequences:
            self._check_sequence(name)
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
                check_paradigm(self.analysis, self.analysis.epoch, self.analysis.contrasts, self.design)
                self.analysis.check_conditions(self.conditions(), self.analysis.conditions)
        except ValueError as error:
            raise Refusal(f"{self.file}, analysis.{error}") from None

    @property
    def _trial_names(self) -> list[str]:
        return [*self.stimuli, *self.sequences]

    def _check_sequence(self, name: str) -> None:
        key = f"sequences.{name}"
        if name.casefold() in map(str.casefold, self.stimuli):
            raise self.refusal(key, "a stimulus has this name. Give the sequence another.")
        for step in self.sequences[name]:
            if step.stimulus not in self.stimuli:
                cure = "List its steps here." if step.stimulus in self.sequences else ""
                raise self.refusal(
                    key,
                    f'there is no stimulus "{step.stimulus}". {cure or nearest(step.stimulus, self.stimuli)}',
                )
        if (length := self.length_of(name)) > LONGEST_TRIAL:
            raise self.refusal(
                key, f"this can last {show_time(length)}, and the limit is {LONGEST_TRIAL:g} s."
            )

    def _check_task(self, block: Block, key: str) -> None:
        if (response := block.response) and response.step:
            for name in block.mix:
                if response.step > len(self.steps_of(name)):
                    raise self.refusal(f"{key}.response.step", f"{name} has no step {response.step}.")
        first = next(own for own in self.blocks if own.name == block.name)
        if (first.response, first.adapt) != (block.response, block.adapt):
            raise self.refusal(
                f"{key}.name",
                "blocks of one name pool their answers, and these differ in response or adapt. Rename one.",
            )
        if not (adapt := block.adapt):
            return
        if adapt.stimulus not in (own := self.stimuli_in(block)):
            raise self.refusal(
                f"{key}.adapt", f'"{adapt.stimulus}" is not in the block. {nearest(adapt.stimulus, own)}'
            )
        stimulus = self.stimuli[adapt.stimulus]
        if stimulus.kind != "electric" or len(stimulus.sites) > 1:
            raise self.refusal(f"{key}.adapt", "only the current at a single site can adapt.")

    def _with_table(self, block: Block, number: int, folder: Path | None) -> Block:
        try:
            if folder is None:
                raise Refusal("only a protocol that is read from a file can have a table")
            # A protocol moves between systems, so either slash parts folders.
            path = folder / str(block.table).strip().replace("\\", "/")
            return block.with_table(
                read_trials(
                    path, block.columns, self._trial_names, sheet=block.sheet, unit=block.interval_unit
                )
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
            if name not in self._trial_names:
                raise self.refusal(
                    f"{key}.{'roving' if block.roving else 'mix'}",
                    f'there is no stimulus "{name}". {nearest(name, self._trial_names)}',
                )
        for name in self.stimuli_in(block):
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
        for part, names, known in (
            ("min_gap", list(block.min_gap), list(block.mix)),
            ("count", [block.count], [*block.mix, *self.stimuli_in(block)]),
            ("stop_at", [watched], self.stimuli_in(block)),
            ("response.targets", block.response.targets if block.response else (), list(block.mix)),
        ):
            if stray := [name for name in names if name is not None and name not in known]:
                raise self.refusal(
                    f"{key}.{part}", f'"{stray[0]}" is not in the mix. {nearest(stray[0], known)}'
                )
        self._check_task(block, key)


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
