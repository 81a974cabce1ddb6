"""Reads the markers of a stream, be they texts or numbers, in one column or several, sparse or sampled."""

import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..description import channel_labels
from ..header import Header

# A whole number: as a float, as BrainVision writes a stimulus code, or with the sample that eego adds.
_CODE = re.compile(r"(?:(?:Stimulus/)?[Ss]\s*)?(\d{1,9})(?:\.0*)?(?:@\d+)?")
_INDEXED = re.compile(r"mk(\d+)=(.*)", re.DOTALL)  # by BrainVision's RDA, which counts them on a channel
_PADDING = " \t\r\n\0"
_MOST_ROWS = 200_000
_SLOWEST_SAMPLING = 20.0  # Hz; equal markers at a lower rate are stimuli of their own
_SAME_MOMENT = 0.012  # s


def code_in(text: str) -> int | None:
    return int(match[1]) if (match := _CODE.fullmatch(text.strip(_PADDING))) else None


class StreamMarker(NamedTuple):
    stamp: float
    row: int  # in its stream
    text: str
    source: str
    code: int | None = None  # if its text does not give it
    number: int | None = None  # that a counter channel shows at its sample


class _Row(NamedTuple):
    stamp: float
    row: int  # in its stream
    values: tuple[Any, ...]
    before: tuple[Any, ...] | None  # the row that it follows without a pause


class Columns(NamedTuple):
    """How the rows of a stream are read."""

    kind: Literal["texts", "labels", "numbers"]
    used: tuple[int, ...] = ()
    is_sampled: bool = False  # zero is then no marker, but the rest between two


class MarkerStream:
    def __init__(self, header: Header, name: str) -> None:
        """`name` tells it from the others of its file."""
        self.header, self.name = header, name
        self.rows: list[_Row] = []
        self.received = self.repeats = self.left_out = 0
        self._first = 0.0
        self._last: tuple[float, tuple[Any, ...]] | None = None
        self._is_sampled = False

    @property
    def is_numbered(self) -> bool:
        return any(_INDEXED.fullmatch(str(row.values[0])) for row in self.rows[:3])

    def add(self, stamps: NDArray[np.float64], values: NDArray[Any]) -> None:
        """Keeps the rows that differ from the one just before, which a sampled stream repeats."""
        values = values if values.dtype == object else np.nan_to_num(values)
        for stamp, row in zip(stamps.tolist(), map(tuple, values.tolist()), strict=True):
            self._first = self._first if self.received else stamp
            before = self._last[1] if self._last and stamp - self._last[0] <= self._reach(stamp) else None
            if self._last and stamp == self._last[0] and not self.repeats and self.header.sfreq == 0:
                before = None  # sent twice, which the averaging counts
            if row == before:
                self.repeats += 1
                self._is_sampled |= self.repeats > self.received / 2 > 2
            elif len(self.rows) < _MOST_ROWS:
                self.rows.append(_Row(stamp, self.received, row, before))
            else:
                self.left_out += 1
            self._last, self.received = (stamp, row), self.received + 1

    def columns(self) -> Columns:
        if self.header.format == "string":
            columns = zip(*(row.values for row in self.rows), strict=True) if self.header.channels > 1 else ()
            counters = [
                place for place, texts in enumerate(columns) if _counts([code_in(t) or 0 for t in texts])
            ]
            used = (place for place in range(self.header.channels) if place not in counters)
            return Columns("texts", tuple(used), self._is_sampled)
        if self.header.channels == 1:
            return Columns("numbers", (0,), self._is_sampled)
        table = np.array([row.values for row in self.rows], float).reshape(-1, self.header.channels)
        # MNE-LSL's player has a channel for each label, which holds the duration.
        if self.header.type == "annotations" or np.isin(table, (0, 1)).all():
            return Columns("labels")
        used = (place for place, column in enumerate(table.T) if _may_be_codes(column))
        return Columns("numbers", tuple(used), self._is_sampled)

    def markers(self, columns: Columns, first: int = 0) -> Iterator[StreamMarker]:
        """From this one of `rows` on."""
        labels = channel_labels(self.header) if self.header.channels > 1 else []
        for stamp, row, values, before in self.rows[first:]:
            for place, value in enumerate(values):
                if (before and value == before[place]) or (
                    columns.kind != "labels" and place not in columns.used
                ):
                    continue
                source = f"{self.name}:{labels[place]}" if len(columns.used) > 1 else self.name
                if columns.kind == "texts":
                    text = value.strip(_PADDING)
                    indexed = _INDEXED.fullmatch(text)
                    if indexed and indexed[2].strip():
                        yield StreamMarker(stamp, row, indexed[2].strip(), source, number=int(indexed[1]))
                    elif text and not (columns.is_sampled and code_in(text) == 0):
                        yield StreamMarker(stamp, row, text, source)
                elif columns.kind == "labels":
                    code = None if self.header.type == "annotations" else place + 1
                    yield from [StreamMarker(stamp, row, labels[place], source, code)] if value else ()
                elif value or not columns.is_sampled:
                    is_rough = self.header.format == "float32" and value % 1
                    yield StreamMarker(stamp, row, f"{value:.{7 if is_rough else 10}g}", source)

    def notes(self, columns: Columns) -> Iterator[str]:
        stream, labels = f'The marker stream "{self.name}"', channel_labels(self.header)
        if columns.is_sampled:
            yield f"{stream} is sampled, so a marker is where its value changes."
        elif self.repeats:
            yield f"{stream} sent {self.repeats} markers twice at one moment. Each counts once."
        unused = [label for place, label in enumerate(labels) if place not in columns.used]
        if columns.kind != "labels" and unused and self.rows:
            yield f"{stream} has columns that hold no codes, and were ignored: {', '.join(unused[:8])}."
        if self.left_out:
            yield f"{stream} is more like a signal. Its last {self.left_out} rows were ignored."

    def _reach(self, stamp: float) -> float:
        """How soon a row must follow another to continue it. Some streams declare a rate and have none."""
        if (sfreq := self.header.sfreq) < _SLOWEST_SAMPLING:
            return _SAME_MOMENT
        is_dense = self.received > max((stamp - self._first) * sfreq / 2, 4)
        return 0.5 if is_dense else max(1.5 / sfreq, _SAME_MOMENT)


def _may_be_codes(column: NDArray[np.float64]) -> bool:
    """Not a time, a measurement or the number of the trial."""
    return bool(column.any() and not (column % 1).any() and column.max() < 1e9 and not _counts(column))


def _counts(column: ArrayLike) -> bool:
    return bool(np.size(column) >= 5 and (np.diff(column) > 0).all())
