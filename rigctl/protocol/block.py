"""A block of a protocol, and the CSV or Excel table that may list its trials."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, PrivateAttr, model_validator

from rigctl.errors import Refusal

from .reading.document import Section
from .reading.fields import Count, CountRange, Flag, Name, distinct, time_range
from .reading.spelling import nearest, spelt_as
from .reading.tables import Row, Sheet, read_table
from .reading.units import (
    Amplitude,
    Duration,
    Volume,
    factor,
    parse_amplitude,
    parse_time,
    scale_of,
    split_quantity,
)
from .task import Adapt, Response, Wait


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


MOST_TRIALS = 200_000  # in a block, and in a session
MOST_TRIALS_WITH_SEVERAL_GAPS = 20_000  # their order takes a search
LARGEST_GAP = 100
LONGEST_BLOCK = 24 * 3600.0
_KEYS_OF_TABLE = {"sheet", "columns", "interval_unit", "repeats", "order"}


def _time_unit(unit: str) -> str:
    scale_of(unit, "s", "ms")
    return unit


class StopRule(Section):
    """Ends a block once the average is good enough."""

    snr: Annotated[float, Field(strict=True, gt=1)] | None = None
    confidence_volume: Volume | None = None
    component: str | None = None  # then `snr` is its amplitude over its standard error
    of: str | None = None  # by default, all of its waveforms
    standard_error: Annotated[Amplitude | None, PlainValidator(parse_amplitude)] = None
    stimulus: str | None = None  # by default, all of the block's
    min_trials: Count = 30  # since a few trials can look good by chance

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if self.component is None and (self.standard_error or self.of):
            raise ValueError('standard_error and of belong to a component. Name it, as in component = "N20"')
        if self.component is not None and not (self.snr or self.standard_error):
            raise ValueError('give the component a standard_error, as in "0.2 uV", or an snr, as in snr = 5')
        if not (self.snr or self.confidence_volume or self.component):
            raise ValueError('give snr, as in snr = 2.5, confidence_volume, as in "100 mm3", or a component')
        return self


class Roving(Section):
    """Runs of one stimulus or sequence, each followed by a run of another."""

    stimuli: Annotated[tuple[str, ...], AfterValidator(distinct)]
    run: CountRange

    @model_validator(mode="after")
    def _can_change(self) -> Self:
        if len(self.stimuli) < 2:
            raise ValueError("list at least two stimuli to rove between")
        return self


class Block(Section):
    name: Name
    duration: Duration | None = None
    trials: Count | None = None
    interval: Annotated[tuple[Duration, Duration], BeforeValidator(time_range)] = (0.0, 0.0)
    mix: dict[str, Annotated[float, Field(strict=True, gt=0)]] = Field(default_factory=dict)
    min_gap: dict[str, Annotated[int, Field(strict=True, ge=0, le=LARGEST_GAP)]] = Field(default_factory=dict)
    roving: Roving | None = None
    count: str | None = None
    response: Response | None = None
    wait: Wait | None = None
    adapt: Adapt | None = None
    prompt: str | None = None
    masking: Flag = False
    screen: Literal["fixation", "blank", "video"] | None = None
    instructions: str | None = None
    stop_at: StopRule | None = None
    table: str | None = None
    sheet: str | None = None
    columns: Columns = Field(default_factory=Columns)
    interval_unit: Annotated[str, AfterValidator(_time_unit)] | None = None
    repeats: Count = 1
    order: Literal["listed", "shuffled"] = "listed"
    _trial_table: TrialTable | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        given = self.model_fields_set
        if self.interval[0] > self.interval[1]:
            raise ValueError("write the shorter interval first")
        self._check_task()
        if self.table is not None:
            if self._trial_table is None and (
                stray := sorted(given & {"mix", "roving", "trials", "duration"})
            ):
                raise ValueError(f"the table gives the trials, so remove {' and '.join(stray)}")
            return self
        if stray := sorted(given & _KEYS_OF_TABLE):
            raise ValueError(f'{stray[0]} needs a table, as in table = "trials.csv"')
        if (self.duration is None) == (self.trials is None):
            raise ValueError("give either duration or trials")
        if self.roving:
            if stray := sorted(given & {"mix", "min_gap"}):
                raise ValueError(f"roving gives the order, so remove {stray[0]}")
            if "interval" not in given:
                raise ValueError("a block with stimuli needs interval")
            _check_size(self.size)
        elif given & {
            "mix",
            "interval",
            "trials",
            "response",
            "wait",
        }:  # without them, it records rest or the empty room
            if missing := [key for key in ("mix", "interval") if key not in given]:
                raise ValueError(f"a block with stimuli needs {' and '.join(missing)}")
            # The tolerance lets three shares of 0.333 pass.
            if abs((total := sum(self.mix.values())) - 1) > 0.0011:
                raise ValueError(f"the shares in mix add up to {total:g}. Make them add up to 1")
            _check_size(self.size)
        self._check_effort()
        return self

    @property
    def size(self) -> int:
        """The number of trials: as given, or as many whole mean intervals as fit."""
        if self.duration is None or not (self.mix or self.roving):
            return self.trials or 0
        return math.floor(self.duration / (sum(self.interval) / 2) + 1e-9)

    @property
    def trial_table(self) -> TrialTable | None:
        return self._trial_table

    def listed_trials(self) -> list[Entry]:
        """The trials of its table, repeated, in the table's order."""
        return self._trial_table.trials() * self.repeats if self._trial_table else []

    def with_runs(self) -> Self:
        """This block with the `mix` that its runs come to."""
        names = self.roving.stimuli if self.roving else ()
        return self.model_copy(update={"mix": dict.fromkeys(names, 1 / len(names))}) if names else self

    def with_table(self, table: TrialTable) -> Self:
        """This block with `mix`, `interval` and `trials` as the table makes them. Raises `ValueError`."""
        intervals = table.intervals
        _check_size(size := table.size * self.repeats)
        if intervals and "interval" in self.model_fields_set:
            raise ValueError("the table has an interval column, and the block has an interval. Keep one")
        if not intervals and "interval" not in self.model_fields_set:
            raise ValueError('give the block an interval, or name its column: columns = { interval = "ISI" }')
        counts = Counter(entry.stimulus for entry in table.trials())
        block = self.model_copy(
            update={
                "trials": size,
                "mix": {name: count / table.size for name, count in counts.items()},
                "interval": (min(intervals), max(intervals)) if intervals else self.interval,
            }
        )
        block._trial_table = table
        block._check_effort()
        return block

    def _check_task(self) -> None:
        if self.adapt and not (self.response and self.response.yes):
            raise ValueError(
                "adapt needs answers, as in "
                'response = { keys = { yes = 1, no = 2 }, window = ["100 ms", "1.5 s"] }'
            )
        if self.wait and self.response and self.wait.key in self.response.keys.values():
            raise ValueError("one key cannot both start a trial and answer it. Give wait another")

    def _check_effort(self) -> None:
        if (self.duration or self.size * self.interval[0]) > LONGEST_BLOCK:
            raise ValueError(
                f"this lasts longer than the limit of {LONGEST_BLOCK / 3600:g} h. Check its units"
            )
        if sum(map(bool, self.min_gap.values())) > 1 and self.size > MOST_TRIALS_WITH_SEVERAL_GAPS:
            raise ValueError(
                f"with several gaps, the limit is {MOST_TRIALS_WITH_SEVERAL_GAPS} trials. Split the block"
            )


def _check_size(size: int) -> None:
    if not 1 <= size <= MOST_TRIALS:
        raise ValueError(f"this makes {size} trials, and a block holds 1 to {MOST_TRIALS}")
