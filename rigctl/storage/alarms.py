"""The one log of a session's alarms, which the screen, the session's files and the report all read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

ANALYSIS = "analysis"


class Alarm(NamedTuple):
    kind: str
    text: str  # the finding, and what to do about it
    subject: str = ""  # the condition or channels, where one kind can be raised for several


@dataclass(frozen=True)
class AlarmRecord:
    kind: str
    subject: str
    text: str  # the latest
    origin: str  # the rules that raised it
    active: bool = True

    @property
    def alarm(self) -> Alarm:
        return Alarm(self.kind, self.text, self.subject)


class AlarmLog:
    def __init__(self, earlier: Iterable[AlarmRecord] = ()) -> None:
        self._records = {(record.kind, record.subject): replace(record, active=False) for record in earlier}

    @property
    def records(self) -> tuple[AlarmRecord, ...]:
        return tuple(self._records.values())

    @property
    def active(self) -> tuple[Alarm, ...]:
        return tuple(record.alarm for record in self._records.values() if record.active)

    def update(self, origin: str, alarms: Iterable[Alarm]) -> list[str]:
        """Takes all that the rules of `origin` find now, and clears the rest. Returns lines for log.tsv."""
        found, lines = {(alarm.kind, alarm.subject): alarm for alarm in alarms}, []
        for key, record in self._records.items():
            if record.origin == origin and record.active and key not in found:
                self._records[key] = replace(record, active=False)
                lines.append(f"alarm cleared: {' '.join(filter(None, key))}")
        for key, alarm in found.items():
            if not (key in self._records and self._records[key].active):
                lines.append(f"alarm: {alarm.text}")
            self._records[key] = AlarmRecord(alarm.kind, alarm.subject, alarm.text, origin)
        return lines

    def with_final_analysis(self, alarms: Iterable[Alarm]) -> tuple[Alarm, ...]:
        """The whole recording overrules what the live analysis suspected. All else did happen, and stays."""
        return (*alarms, *(record.alarm for record in self._records.values() if record.origin != ANALYSIS))
