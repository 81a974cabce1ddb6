"""Anonymous dates as BIDS wants them: 1925 or earlier, with the intervals between a person's sessions kept.

A shift that could be worked out from the dataset would hide nothing. So each person's first session gets the
same date, and its true one is kept outside the dataset, for their later sessions.
"""

import datetime
import json
from pathlib import Path

from rigctl.errors import Refusal
from rigctl.storage.writing import write_json

FIRST_SESSION = datetime.datetime(1914, 1, 1, 12, tzinfo=datetime.UTC)
_YEARS = range(1902, 1926)  # a FIF cannot hold an earlier date


class DateShift:
    def __init__(self, out: Path, subject: str, started: datetime.datetime) -> None:
        """For the session of `subject` that `started` then, before it is exported to `out`."""
        out = out.resolve()
        self._file, self._person = out.parent / f"{out.name}-dates.json", f"sub-{subject}"
        self._firsts = self._read()
        self._is_known = any(path.name.split("_")[0] == self._person for path in out.glob("sub-*"))
        first = self._firsts.get(self._person) if self._is_known else None
        self._is_first, self._first = first is None, first or started
        self.date = FIRST_SESSION + (started - self._first)
        if self.date.year not in _YEARS:
            raise Refusal(
                f"This session is over 12 years from the first of {self._person}, so its anonymous date "
                f"would not lie between {_YEARS[0]} and {_YEARS[-1]}. Check --subject."
            )

    def remember(self) -> list[str]:
        """Once the export is in place. Returns notes for the user."""
        if not self._is_first:
            return []
        notes = []
        if self._is_known:
            notes.append(
                f"{self._file} has no date for {self._person}, so the time between this session and "
                "those exported before is not the true one."
            )
        is_new, firsts = not self._file.exists(), self._firsts | {self._person: self._first}
        try:
            write_json(self._file, {person: date.isoformat() for person, date in firsts.items()})
        except (OSError, Refusal):
            return [*notes, f"{self._file} cannot be written, so later sessions will lose their intervals."]
        if is_new:
            notes.append(f"{self._file} holds the true dates, to place later sessions. Do not share it.")
        return notes

    def _read(self) -> dict[str, datetime.datetime]:
        if not self._file.exists():
            return {}
        try:
            stored = json.loads(self._file.read_text(encoding="utf-8"))
            return {k: datetime.datetime.fromisoformat(v).astimezone(datetime.UTC) for k, v in stored.items()}
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise Refusal(f"{self._file} cannot be read: {error}. Restore it, or move it away.") from None
