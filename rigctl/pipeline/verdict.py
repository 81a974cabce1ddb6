"""Whether a session is good, doubtful or bad, and why. It reads the reasons that `judging` finds."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Any, NamedTuple, Self

from rigctl.storage.alarms import Alarm
from rigctl.storage.manifest import Manifest


class Grade(IntEnum):
    GOOD = 0
    DOUBTFUL = 1
    BAD = 2

    def __str__(self) -> str:
        return self.name.lower()


class Reason(NamedTuple):
    grade: Grade
    text: str  # the finding, and what to do about it


class Verdict(NamedTuple):
    grade: Grade
    reasons: tuple[Reason, ...]  # the worst first

    @classmethod
    def of(cls, *reasons: Iterable[Reason]) -> Self:
        found = sorted(dict.fromkeys(each for some in reasons for each in some), key=lambda each: -each.grade)
        return cls(found[0].grade, tuple(found))

    @property
    def decisive(self) -> list[str]:
        """All that speaks against the session, or else what speaks for it."""
        return [reason.text for reason in self.reasons if reason.grade or not self.grade]

    def as_json(self) -> dict[str, Any]:
        return {"grade": str(self.grade), "reasons": self.decisive}


# The session's own alarms. What they have cost the data shows in the trials, so they count only while raised.
_WHILE_RAISED = {
    "unsafe": Grade.BAD,
    "stalled-stream": Grade.BAD,
    "disk-full": Grade.DOUBTFUL,
    "no-live-analysis": Grade.DOUBTFUL,
    "lagging": Grade.DOUBTFUL,
}


def reasons_while_running(alarms: Iterable[Alarm]) -> Iterator[Reason]:
    return (Reason(_WHILE_RAISED[alarm.kind], alarm.text) for alarm in alarms if alarm.kind in _WHILE_RAISED)


def reasons_of_ending(manifest: Manifest) -> Iterator[Reason]:
    """Stopping is how a session that only watches comes to its end."""
    ended = manifest.ended
    if ended and ended.unsafe:
        yield Reason(Grade.BAD, ended.unsafe)
    if ended is None or ended.how == "failed" or (ended.how == "stopped" and manifest.has_plan):
        why = f"ended early: {ended.why.rstrip('.')}" if ended else "was cut off"
        cure = " rigctl resume gives the remaining trials." if manifest.has_plan else ""
        yield Reason(Grade.DOUBTFUL, f"The session {why}.{cure}")
