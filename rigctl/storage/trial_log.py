"""events.tsv: a row per stimulus, written as it happens, and completed when the session ends."""

import csv
import io
import itertools
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

from rigctl.acquisition.markers import AnswerMarker, SequencePlace, TrialMarker
from rigctl.errors import Refusal
from rigctl.protocol.cues import Dose
from rigctl.stimulation.account import Begun, Settled

from .background import BackgroundWriter
from .names import EVENTS
from .pulses import deliveries_in, read_accounts
from .writing import as_bids_asks, replace_text, unsaved_path

if TYPE_CHECKING:  # the stimulation process imports this module, and must start quickly
    from rigctl_analysis.averaging import Outcome

DELIVERED, UNCONFIRMED = "delivered", "unconfirmed"


@dataclass(kw_only=True)
class TrialRow:
    """Times are in seconds from the first sample, or from the start where rigctl does not record."""

    onset: float
    duration: float
    trial_type: str
    value: int
    block: str
    block_number: int
    trial: int
    planned: float
    sent: float | None
    recorded: float | None = None
    sample: int | None = None
    status: str  # delivered, mistimed, cut or unconfirmed
    outcome: str | None = None
    response_time: float | None = None
    button: int | None = None
    dose: str
    sequence: str | None = None
    step: int | None = None
    pulses: int | None = None
    rate: float | None = None  # of a train, in Hz
    current: float | None = None  # in mA, if all its sites have the same
    response: str | None = None  # in all rows of its trial

    @property
    def name(self) -> str:
        """Of its trial, as the block's mix has it."""
        return self.sequence or self.trial_type

    @property
    def is_first(self) -> bool:
        return self.step in (None, 1)

    def marker(self, number: int) -> TrialMarker:
        flaw = None if self.status == DELIVERED else self.status
        place = SequencePlace(self.sequence, self.step or 1, bool(self.value)) if self.sequence else None
        return TrialMarker(self.block, self.trial_type, flaw, number, place)

    def answer_marker(self, number: int) -> AnswerMarker | None:
        return AnswerMarker(number, self.response) if self.response and self.is_first else None


_COLUMNS = [field.name for field in fields(TrialRow)]
_OF_THE_FIRST_RELEASE = _COLUMNS[: _COLUMNS.index("dose") + 1]
_HEADER = "\t".join(_COLUMNS) + "\n"


def row_of(begun: Begun, settled: Settled | None, zero: float) -> TrialRow:
    """From the account of pulses, whose clock read `zero` at the first sample."""
    assert begun.label
    was_sent = settled and settled.status != UNCONFIRMED and settled.pulses != 0
    sent = settled.sent - zero if settled and was_sent else None
    doses, currents = begun.doses, {dose.current for dose in begun.doses}
    cut_at = settled.pulses if settled else None
    return TrialRow(
        onset=begun.planned - zero if sent is None else sent,
        duration=max((dose.span for dose in doses), default=0.0),
        trial_type=begun.label.stimulus,
        value=begun.label.code,
        block=begun.label.block,
        block_number=begun.label.block_number,
        trial=begun.label.trial,
        planned=begun.planned - zero,
        sent=sent,
        status=settled.status if settled else UNCONFIRMED,
        dose="; ".join(map(_dose_text, doses)) or "none",
        sequence=begun.label.sequence,
        step=begun.label.step if begun.label.sequence else None,
        pulses=(doses[0].pulses if cut_at is None else cut_at) if doses else 0,
        rate=1 / doses[0].period if doses and doses[0].period else None,
        current=round(max(currents) * 1e3, 6) or None if len(currents) == 1 else None,
    )


def _dose_text(dose: Dose) -> str:
    return f"{dose.site}: {dose}, negative" if dose.polarity < 0 else f"{dose.site}: {dose}"


class TrialLog:
    """The rows are in the account too, so a file that is locked or slow loses none and stops nothing."""

    def __init__(self, folder: Path, rows: Iterable[TrialRow], *, inline: bool) -> None:
        self._path, self.rows = folder / EVENTS, list(rows)
        self._earlier = len(self.rows)
        self._changed: deque[int] = deque()  # rows, for the writer's thread
        self._starts: list[int] = []  # where the file has each row, and its end; empty if that is not known
        self._writer = BackgroundWriter(self._write, inline=inline)
        self._writer.note_change()

    @property
    def last(self) -> TrialRow | None:
        """Unless it is of an earlier part of the session."""
        return self.rows[-1] if len(self.rows) > self._earlier else None

    @property
    def error(self) -> OSError | None:
        return self._writer.error

    def append(self, row: TrialRow) -> None:
        self.rows.append(row)
        self.amend_last()

    def amend_last(self) -> None:
        self.amend_from(len(self.rows) - 1)

    def amend_from(self, row: int) -> None:
        self._changed.append(row)
        self._writer.note_change()

    def finish(self) -> None:
        self._writer.finish()

    def save(self) -> Path:
        """All rows as they now are. Returns where they went."""
        self.finish()
        return store_rows(self._path.parent, self.rows)

    def _write(self) -> None:
        starts, self._starts = self._starts, []
        first = min([len(starts) - 1, *(self._changed.popleft() for _ in range(len(self._changed)))])
        if not (starts and self._path.exists() and self._path.stat().st_size == starts[-1]):
            # At the start, after a failure, and when another program has saved the file.
            first, starts, lines = 0, [len(_HEADER)], [_line(row) for row in self.rows[:]]
            replace_text(self._path, _HEADER + "".join(lines))
            unsaved_path(self._path).unlink(missing_ok=True)
        else:
            lines = [_line(row) for row in self.rows[first:]]
            with self._path.open("r+b") as file:
                file.seek(starts[first])
                file.write("".join(lines).encode())
                file.truncate()
        starts[first:] = itertools.accumulate((len(line.encode()) for line in lines), initial=starts[first])
        self._starts = starts


def complete(
    rows: list[TrialRow], outcomes: Iterable["Outcome"], lags: Mapping[int, float] | None, sfreq: float
) -> None:
    """Adds what the recording shows. An event's key is the place of its row."""
    for event, verdict in ((outcome.event, outcome.verdict) for outcome in outcomes):
        if event.key is not None and event.key < len(rows):
            row = rows[event.key]
            row.outcome = verdict
            if event.lost not in ("gap", "outside the recording"):
                row.sample, row.onset = event.sample, event.sample / sfreq
            if lags and event.key in lags and row.sent is not None:
                row.recorded = row.sent + lags[event.key]


def doubtful(rows: Iterable[TrialRow]) -> frozenset[int]:
    """The places of the unconfirmed, which may have no marker that says so."""
    return frozenset(place for place, row in enumerate(rows) if row.status == UNCONFIRMED)


def store_rows(folder: Path, rows: Sequence[TrialRow]) -> Path:
    """In events.tsv or, while that is locked, beside it. Returns which."""
    path, aside = folder / EVENTS, unsaved_path(folder / EVENTS)
    try:
        write_trials(path, rows)
    except OSError:
        write_trials(aside, rows)
        return aside
    aside.unlink(missing_ok=True)
    return path


def write_trials(path: Path, rows: Iterable[TrialRow]) -> None:
    replace_text(path, _HEADER + "".join(map(_line, rows)))


def stored_trials(folder: Path) -> list[TrialRow]:
    """A session's trials: those of its account of pulses, with whatever events.tsv adds to them."""
    accounted = {
        row: row_of(begun, settled, started.zero)
        for entries in read_accounts(folder)
        for begun, settled, started, row in deliveries_in(entries)
        if started and row is not None
    }
    path = next((path for path in (unsaved_path(folder / EVENTS), folder / EVENTS) if path.exists()), None)
    try:
        rows = read_rows(path) if path else []
    except Refusal:  # a spreadsheet has saved it in its own way
        if 0 not in accounted:
            raise
        rows = []
    for place, row in accounted.items():
        if place > len(rows):
            raise Refusal(f"{folder / EVENTS} lacks rows {len(rows) + 1} to {place}. Restore the file.")
        if place == len(rows):
            rows.append(row)
        elif not _is_same_trial(rows[place], row):
            rows[place] = row
    # A row that a spreadsheet has duplicated.
    known, end = {f"{row.planned:.6f}" for row in accounted.values()}, max(accounted, default=len(rows)) + 1
    return rows[:end] + [row for row in rows[end:] if f"{row.planned:.6f}" not in known]


def stored_doses(folder: Path) -> dict[int, tuple[Dose, ...]]:
    """By row, from 0. The first release kept no account of them."""
    deliveries = (delivery for entries in read_accounts(folder) for delivery in deliveries_in(entries))
    return {delivery.row: delivery.begun.doses for delivery in deliveries if delivery.row is not None}


def _is_same_trial(listed: TrialRow, accounted: TrialRow) -> bool:
    places = {(row.block_number, row.trial, row.trial_type) for row in (listed, accounted)}
    return len(places) == 1 and accounted.status in (DELIVERED, listed.status)


def read_rows(path: Path) -> list[TrialRow]:
    """A last line that a crash cut short is left out."""
    kinds = {field.name: str(field.type) for field in fields(TrialRow)}

    def parse(key: str, text: str) -> object:
        kind = float if "float" in kinds[key] else int if "int" in kinds[key] else str
        return None if text == "n/a" else kind(text)

    try:
        whole = path.read_text(encoding="utf-8-sig").rpartition("\n")[0]
        table = csv.DictReader(io.StringIO(whole), delimiter="\t", quoting=csv.QUOTE_NONE)
        keys = [key for key in kinds if key in (*_OF_THE_FIRST_RELEASE, *(table.fieldnames or ()))]
        return [TrialRow(**{key: parse(key, line[key]) for key in keys}) for line in table]  # type: ignore[arg-type]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise Refusal(f"{path} cannot be read as rigctl wrote it: {error!r}.") from None


def _line(row: TrialRow) -> str:
    return "\t".join(as_bids_asks(getattr(row, name)) for name in _COLUMNS) + "\n"
