"""The session on one screen."""

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from rigctl.session.control.messages import Status
from rigctl.session.control.states import Phase

from ..text import plain
from ..words import check_words, progress_words, snr_words, timing_words, title_words


def dashboard(status: Status, typed: str) -> RenderableType:
    parts: list[RenderableType] = [
        Text(progress_words(status), "bold yellow" if status.phase == Phase.PAUSED else "")
    ]
    if status.progress and status.progress.trials:
        bar = ProgressBar(status.progress.trials, status.progress.trial)
        parts.append(Padding(bar, 0))  # a bar ends no line
    if status.conditions:
        parts.append(_conditions(status))
    if status.onset_errors:
        parts.append(Text(timing_words(status.onset_errors), "dim"))
    parts += [Text(f"! {plain(alarm.text)}", "bold red") for alarm in status.all_alarms()]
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
