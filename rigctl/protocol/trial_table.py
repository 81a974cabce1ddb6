"""A block's trials, from a CSV or Excel table."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rigctl.errors import Refusal

from .document import Section
from .spelling import nearest, spelt_as
from .tables import Row, Sheet, read_table
from .units import factor, parse_time, split_quantity


class Columns(Section):
    """The headings of the columns to read."""

    stimulus: str = "stimulus"
    interval: str = "interval"
    repeats: str = "repeats"


class Entry(NamedTuple):
    stimulus: str
    interval: float | None  # from its onset to the next
    repeats: int


@dataclass(frozen=True)
class TrialTable:
    headings: dict[str, str]
    entries: tuple[Entry, ...]

    @property
    def size(self) -> int:
        return sum(entry.repeats for entry in self.entries)

    @property
    def intervals(self) -> list[float]:
        return [entry.interval for entry in self.entries if entry.interval]

    def trials(self) -> list[Entry]:
        return [entry for entry in self.entries for _ in range(entry.repeats)]

    def as_csv(self) -> str:
        """The columns that were read, in a form that reads back the same."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(self.headings.values())
        for entry in self.entries:
            cells = {**entry._asdict(), "interval": f"{entry.interval} s"}
            writer.writerow(cells[key] for key in self.headings)
        return text.getvalue()


def read_trials(
    path: Path, columns: Columns, stimuli: Collection[str], *, sheet: str | None, unit: str | None
) -> TrialTable:
    """`unit` is that of bare numbers in the interval column."""
    required = {"stimulus", *columns.model_fields_set, *(["interval"] if unit else [])}
    table = read_table(path, {key: [heading] for key, heading in columns}, required, sheet)
    if (column := table.columns.get("interval")) and column.unit:
        if unit and factor(column.unit, "s") not in (None, factor(unit, "s")):
            raise Refusal(f'{table.name} has "{column.heading}", and interval_unit is "{unit}". Correct one.')
        unit = unit or column.unit
    entries = [
        Entry(_stimulus(table, row, stimuli), _interval(table, row, unit), _repeats(table, row))
        for row in table.rows
    ]
    headings = {key: column.heading for key, column in table.columns.items()}
    return TrialTable(headings, tuple(entry for entry in entries if entry.repeats))


def _stimulus(table: Sheet, row: Row, stimuli: Collection[str]) -> str:
    name = spelt_as(row.cells["stimulus"], stimuli)
    if not name:
        raise table.refusal(row, "it names no stimulus. Fill the cell, or clear the row.")
    if name.startswith("="):
        raise table.refusal(row, "the formula has no stored result. Open the file in Excel and save it.")
    if name not in stimuli:
        raise table.refusal(row, f'there is no stimulus "{name[:80]}". {nearest(name, stimuli)}')
    return name


def _interval(table: Sheet, row: Row, unit: str | None) -> float | None:
    if (cell := row.cells.get("interval")) is None:
        return None
    try:
        number, own_unit = split_quantity(cell, "500 ms")
        if not (unit := own_unit or unit):
            raise ValueError(f'{cell} has no unit. Give the block interval_unit = "ms" or "s"')
        if factor(unit, "ms") == 1 and re.match(r"[1-9]\d?\.\d{3}\b", cell):
            raise ValueError(f'the point in "{cell}" may mark thousands. Write no thousands separator')
        if (seconds := parse_time(f"{number} {unit}")) <= 0:
            raise ValueError("an interval must be above zero")
    except ValueError as error:
        raise table.refusal(row, f"{table.columns['interval'].heading}: {error}.") from None
    return seconds


def _repeats(table: Sheet, row: Row) -> int:
    cell = row.cells.get("repeats", "1")
    if not (match := re.fullmatch(r"(\d{1,9})(?:[.,]00?)?", cell)):
        raise table.refusal(
            row, f'"{cell[:80]}" is not a number of repeats. Write a whole number, as 0 or 20.'
        )
    return int(match[1])
