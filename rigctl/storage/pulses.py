"""pulses.jsonl: the folder's copy of the account of pulses, one for each time that the session was run."""

import contextlib
import os
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rigctl import system
from rigctl.errors import Refusal
from rigctl.stimulation.account import (
    Account,
    AccountEntry,
    Begun,
    Closing,
    Opening,
    Settled,
    Started,
    as_line,
    parse_entries,
    still_queued,
    whole_lines,
)

from .background import BackgroundWriter
from .names import PULSES
from .writing import next_numbered, numbered_paths, require_known_format

# Stimulation pauses when the copy is this many seconds behind, which bounds what a power cut can hide.
MOST_BEHIND = 5.0


class Delivery(NamedTuple):
    """One cue that was begun. With no `settled`, nobody lived to learn its fate."""

    begun: Begun
    settled: Settled | None
    started: Started | None
    row: int | None  # in events.tsv, from 0, if it is a trial


class AccountCopy:
    def __init__(self, account: Account, folder: Path, *, inline: bool) -> None:
        self._account, self._inline = account, inline
        self.path = next_numbered(folder / PULSES)
        self._source = account.path.open("rb", buffering=0)
        self._copy()  # now, since its first line is what leads to the original
        self._writer = BackgroundWriter(self._copy, inline=inline)

    @property
    def behind(self) -> float | None:
        if self._inline and self._writer.error:
            self._writer.note_change()  # there is no thread to try again
        return self._writer.behind

    def add(self, entry: AccountEntry) -> None:
        self._account.append(entry)
        self.note_change()

    def note_change(self) -> None:
        self._writer.note_change()

    def finish(self) -> OSError | None:
        """Once stimulation has ended."""
        if not self._source.closed:
            self.add(Closing())
            self._writer.finish()
            self._source.close()
        return self._writer.error

    def _copy(self) -> None:
        _copy_rest(self._source, self.path, sync=not self._inline)


def read_accounts(folder: Path) -> list[list[AccountEntry]]:
    """From the original, where a crash has left one that is ahead of its copy."""
    accounts = []
    for path in numbered_paths(folder / PULSES):
        entries = _parse(path)
        if Closing() not in entries and (original := _original(entries)):
            with contextlib.suppress(Refusal):  # its session may be taking it away just now
                entries = max(entries, _parse(original), key=len)
        accounts.append(entries)
    return accounts


def close_last_account(folder: Path) -> None:
    """For the stimulation process, once all is safe and its session is lost."""
    for path in numbered_paths(folder / PULSES)[-1:]:
        if original := _original(_parse(path)):
            with original.open("a+b", buffering=0) as source:
                source.write(as_line(Closing()))
                _copy_rest(source, path, sync=True)
            with contextlib.suppress(OSError):
                original.unlink()


def complete_accounts(folder: Path) -> None:
    """After both processes died, brings into the folder what was still in memory.

    The original is only read, since this folder may be a copy of one whose session still runs.
    """
    for path in numbered_paths(folder / PULSES)[-1:]:
        if Closing() not in (entries := _parse(path)) and (original := _original(entries)):
            with original.open("rb", buffering=0) as source:
                _copy_rest(source, path, sync=True)
            add_to_last_account(folder, [Closing()])


def add_to_last_account(folder: Path, entries: Iterable[AccountEntry]) -> None:
    with numbered_paths(folder / PULSES)[-1].open("r+b") as file:
        file.seek(len(data := whole_lines(file.read())))
        file.write(b"".join(map(as_line, (*still_queued(parse_entries(data)), *entries))))
        file.truncate()
        file.flush()
        os.fsync(file.fileno())


def deliveries_in(entries: list[AccountEntry]) -> Iterator[Delivery]:
    started, row = None, 0
    unsettled: deque[Delivery] = deque()
    for entry in (*entries, *still_queued(entries)):
        match entry:
            case Started():
                started, row = entry, entry.row
            case Begun():
                unsettled.append(Delivery(entry, None, started, row if entry.label else None))
                row += bool(entry.label)
            case Settled() if unsettled:
                yield unsettled.popleft()._replace(settled=entry)
    yield from unsettled


def _parse(path: Path) -> list[AccountEntry]:
    try:
        data = path.read_bytes()
        opening = parse_entries(data[: data.find(b"\n") + 1])
        if opening and isinstance(opening[0], Opening):
            require_known_format(opening[0].format, path)
        return parse_entries(data)
    except (OSError, ValueError):
        raise Refusal(
            f"{path} cannot be read as rigctl wrote it, so the pulses given are not known."
        ) from None


def _original(entries: list[AccountEntry]) -> Path | None:
    """It is gone once the copy is whole, and after the computer has restarted."""
    if not (entries and isinstance(opening := entries[0], Opening)):
        return None
    path = system.memory_folder() / Path(opening.name).name
    with contextlib.suppress(OSError), path.open("rb") as file:
        return path if file.readline() == as_line(opening) else None
    return None


def _copy_rest(source: BinaryIO, path: Path, *, sync: bool) -> None:
    """By position, so that it does no harm if both processes do it."""
    path.touch()
    with path.open("r+b") as copy:
        source.seek(copy.seek(0, os.SEEK_END))
        copy.write(source.read())
        if sync:
            copy.flush()
            os.fsync(copy.fileno())
