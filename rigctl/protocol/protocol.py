"""A protocol: what happens. It moves between labs."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator

from rigctl.errors import Refusal

from .analysis.averaging import Analysis
from .block import MOST_TRIALS, Block
from .block_order import BlockOrder, listed_orders, parse_block_order
from .document import Document
from .fields import Name
from .spelling import MOST_OF, nearest
from .stimulus import Stimulus
from .trial_table import read_trials


class Protocol(Document):
    title: str = ""
    block_order: Annotated[BlockOrder, PlainValidator(parse_block_order)] = "listed"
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
            cause = str(error) + "." * (not str(error).endswith((".", "?")))
            raise self.refusal(f"blocks[{number}].table", cause) from None

    def _check_trials(self, key: str, trials: int) -> None:
        if trials > MOST_TRIALS:
            raise self.refusal(key, f"this is above the limit of {MOST_TRIALS} trials in a session.")

    def _check_order(self, order: tuple[str, ...]) -> None:
        if len(order) > MOST_OF["blocks"]:
            raise self.refusal("block_order", f"this is above the limit of {MOST_OF['blocks']} blocks.")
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


def _attachment_name(number: int, table: str) -> str:
    """No file of a session begins with "table-", and nothing of the path is left but plain letters."""
    stem = re.sub(r"^table-\d+-", "", Path(table.replace("\\", "/")).stem)
    return f"table-{number}-{re.sub(r'[^A-Za-z0-9_-]+', '-', stem)[:40]}.csv"


def _key_in(table: Any, key: str) -> str:
    return next(str(written) for written in table if written.strip().casefold() == key)
