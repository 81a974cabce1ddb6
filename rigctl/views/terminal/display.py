"""The session as text: one screen for a terminal, or plain lines for a log file or a pipe."""

import time
from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from rigctl.protocol.protocol import split_condition
from rigctl.session.control.messages import Status
from rigctl.session.control.states import Phase

from ..text import plain
from ..words import (
    check_words,
    condition_words,
    goal_words,
    head_words,
    measure_words,
    progress_words,
    snr_words,
    task_words,
    timing_words,
    title_words,
    verdict_words,
)

_MOST_MEASURES = 3  # of a condition
_MOST_OF_A_PARADIGM = 6
_COLOURS = ("green", "yellow", "red")


def dashboard(status: Status, typed: str) -> RenderableType:
    parts: list[RenderableType] = [
        Text(progress_words(status), "bold yellow" if status.phase == Phase.PAUSED else "")
    ]
    if status.progress and status.progress.trials:
        bar = ProgressBar(status.progress.trials, status.progress.trial)
        parts.append(Padding(bar, 0))  # a bar ends no line
    if status.conditions:
        parts.append(_conditions(status))
    parts += [
        Text(plain(f"{name} · {measure_words(measure)}"))
        for name, condition in status.conditions.items()
        if not status.progress or split_condition(name)[0] == status.progress.block
        for measure in condition.components[:_MOST_MEASURES]
    ]
    parts += [Text(plain(words)) for words in task_words(status)[:_MOST_OF_A_PARADIGM]]
    if facts := list(filter(None, (goal_words(status), head_words(status.head) if status.head else ""))):
        parts.append(Text(" · ".join(facts)))
    if status.onset_errors:
        parts.append(Text(timing_words(status.onset_errors), "dim"))
    if verdict := status.verdict:
        parts.append(
            Text(
                f"Verdict: {verdict_words(verdict)}",
                _COLOURS[verdict.grade],
                no_wrap=True,
                overflow="ellipsis",
            )
        )
    parts += [Text(f"! {plain(alarm.text)}", "bold red") for alarm in status.alarms]
    if question := status.question:
        parts.append(
            Text(f"{plain(question.text)} " + (f"> {typed}_" if question.typed else "[Enter]"), "bold cyan")
        )
    return Panel(Group(*parts), title=Text(title_words(status)), subtitle=Text(_keys(status)))


def _conditions(status: Status) -> Table:
    table = Table("Condition", "Accepted", "SNR", "Dipole", box=None, pad_edge=False)
    for name, condition in status.conditions.items():
        if condition.presented and not condition.is_contrast:
            words = Text(check_words(condition.check), "" if condition.check.is_clear else "dim")
            table.add_row(
                Text(name),
                f"{condition.accepted} of {condition.presented}",
                snr_words(condition.check),
                words,
            )
    return table


def _keys(status: Status) -> str:
    if status.question and status.question.typed:
        return "Enter answers · Esc aborts"
    if status.phase == Phase.SAVING:
        return ""
    if not status.stimulates:
        return "Q or Ctrl-C stops"
    first = "R resumes" if status.phase == Phase.PAUSED else "P or Space pauses"
    return f"{first} · N skips the block · A repeats it · Q or Esc aborts"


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
            yield " · ".join(
                filter(None, (progress_words(status), goal_words(status), *task_words(status)[:1]))
            )
            for c in status.conditions.values():
                if c.presented and not c.is_contrast:
                    yield f"  {condition_words(c)}"
                    yield from (f"    {measure_words(measure)}" for measure in c.components)
            if verdict := status.verdict:
                yield f"  Verdict so far: {verdict_words(verdict)}"
        raised = {f"{alarm.kind} {alarm.subject}": alarm.text for alarm in status.alarms}
        yield from (f"ALARM: {text}" for key, text in raised.items() if key not in self._alarms)
        self._alarms = set(raised)
        if status.question and not (last and last.question == status.question):
            yield status.question.text + ("" if status.question.typed else " [Enter]")
