"""The account of every pulse: a line of JSON before its first write, and another once its fate is known.

The stimulation process appends to a file in memory, which outlives any process and never waits for a disk.
The session reads it as it grows, adds where it stands in the plan, and copies it into its folder.
"""

import contextlib
import os
import tempfile
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, TypeAdapter

from rigctl import system
from rigctl.protocol.cues import Dose
from rigctl.protocol.reading.document import FORMAT

TrialStatus = Literal["delivered", "mistimed", "cut", "unconfirmed"]


@dataclass(frozen=True, kw_only=True)
class TrialLabel:
    """A trial's place in its plan, counted from 1."""

    block: str
    block_number: int
    trial: int
    stimulus: str
    code: int  # 0 if it followed too soon to send its own
    sequence: str | None = None
    step: int = 1


@dataclass(frozen=True, kw_only=True)
class Opening:
    entry: Literal["opening"] = "opening"
    format: int = FORMAT
    name: str  # of the file in memory
    epoch: float  # the Unix time at which the clock of all later entries read zero


@dataclass(frozen=True, kw_only=True)
class Started:
    """The session is about to have this trial given, and the rest of its block."""

    entry: Literal["started"] = "started"
    block_number: int
    trial: int
    row: int  # that trial's in events.tsv, from 0
    time: float
    zero: float  # the time from which events.tsv counts


@dataclass(frozen=True, kw_only=True)
class Begun:
    entry: Literal["begun"] = "begun"
    planned: float  # at the skin
    doses: tuple[Dose, ...]
    label: TrialLabel | None = None  # a test pulse has none


@dataclass(frozen=True, kw_only=True)
class Queued:
    """A device holds it, and would give it alone. It counts as begun unless it is withdrawn."""

    entry: Literal["queued"] = "queued"
    step: Begun


@dataclass(frozen=True, kw_only=True)
class Withdrawn:
    """The devices have confirmed that they gave none of what is queued and not begun."""

    entry: Literal["withdrawn"] = "withdrawn"


@dataclass(frozen=True, kw_only=True)
class Settled:
    """Of the earliest cue that was begun and is not settled. A sequence begins all its steps at once."""

    entry: Literal["settled"] = "settled"
    status: TrialStatus
    sent: float  # at the skin
    latest: float  # that it can have got there, by the devices' answers
    pulses: int | None = None  # that went out at a site, if the trial ended early


@dataclass(frozen=True, kw_only=True)
class Halted:
    """The session knows that nothing is being given."""

    entry: Literal["halted"] = "halted"


@dataclass(frozen=True, kw_only=True)
class Closing:
    """The account is whole. One that lacks this was cut short by a loss of power."""

    entry: Literal["closing"] = "closing"


@dataclass(frozen=True, kw_only=True)
class Left:
    """The session is done with this block."""

    entry: Literal["left"] = "left"
    block_number: int
    skipped: bool


AccountEntry = Opening | Started | Queued | Withdrawn | Begun | Settled | Halted | Left | Closing
_ENTRY: TypeAdapter[AccountEntry] = TypeAdapter(Annotated[AccountEntry, Field(discriminator="entry")])


def still_queued(entries: Iterable[AccountEntry], earlier: Iterable[Begun] = ()) -> list[Begun]:
    queued = deque(earlier)
    for entry in entries:
        match entry:
            case Queued():
                queued.append(entry.step)
            case Begun() if queued:
                queued.popleft()
            case Withdrawn():
                queued.clear()
    return list(queued)


def as_line(entry: AccountEntry) -> bytes:
    return _ENTRY.dump_json(entry) + b"\n"


def whole_lines(data: bytes) -> bytes:
    """Without a last line that is still being written, or that a power cut has torn or zeroed."""
    written = data.partition(b"\0")[0]
    return written[: written.rfind(b"\n") + 1]


def parse_entries(data: bytes) -> list[AccountEntry]:
    """Raises `ValueError`."""
    return [_ENTRY.validate_json(line) for line in whole_lines(data).splitlines()]


class Account:
    """One process's handle on the file in memory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._writing = path.open("ab", buffering=0)
        self._reading = path.open("rb", buffering=0)
        self._unread = b""
        self._queued: list[Begun] = []

    @classmethod
    def create(cls, epoch: float) -> Self:
        descriptor, name = tempfile.mkstemp(".jsonl", "rigctl-pulses-", system.memory_folder())
        os.close(descriptor)
        account = cls(Path(name))
        account.append(Opening(name=account.path.name, epoch=epoch))
        return account

    def append(self, entry: AccountEntry) -> None:
        line = as_line(entry)
        if self._writing.write(line) != len(line):
            raise OSError(f"{self.path.parent} is full")

    def news(self, *, has_ended: bool = False) -> list[AccountEntry]:
        """What either process has appended since the last call. What was left queued at the end is begun."""
        data = self._unread + self._reading.read()
        self._unread = data[len(whole_lines(data)) :]
        entries = parse_entries(data)
        self._queued = still_queued(entries, self._queued)
        if not (has_ended and self._queued):
            return entries
        for step in self._queued:
            self.append(step)
        return entries + self.news()

    def close(self) -> None:
        self._writing.close()
        self._reading.close()

    def remove(self) -> None:
        with contextlib.suppress(OSError):  # Windows refuses while the other process has it open
            self.path.unlink()
