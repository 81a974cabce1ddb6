"""The session as plain lines, for a log file or a pipe."""

import time
from collections.abc import Iterator

from rigctl.session.control.messages import Status
from rigctl.session.control.states import Phase

from ..words import condition_words, progress_words, title_words

_PERIOD = 5.0


class Lines:
    def __init__(self) -> None:
        self._last: Status | None = None
        self._reported_at = 0.0
        self._alarms: set[str] = set()

    def changes(self, status: Status, messages: list[str]) -> Iterator[str]:
        last, self._last = self._last, status
        if last is None:
            yield title_words(status)
        yield from messages
        is_going = status.phase in (Phase.RUNNING, Phase.WATCHING, Phase.RESTING)
        is_due = is_going and time.monotonic() - self._reported_at > _PERIOD
        is_new = last and last.phase != status.phase and status.phase in (Phase.RUNNING, Phase.PAUSED)
        if (is_due or is_new) and (status.progress or status.phase == Phase.WATCHING):
            self._reported_at = time.monotonic()
            yield progress_words(status)
            for c in status.conditions.values():
                if c.presented and not c.is_contrast:
                    yield f"  {condition_words(c)}"
        yield from (f"ALARM: {alarm.text}" for alarm in status.all_alarms() if alarm.kind not in self._alarms)
        self._alarms = {alarm.kind for alarm in status.all_alarms()}
        if status.question and not (last and last.question == status.question):
            yield status.question.text + ("" if status.question.typed else " [Enter]")
