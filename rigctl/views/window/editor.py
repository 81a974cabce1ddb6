"""The operator's changes to the analysis, from the click until the averages have caught up."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from rigctl.session.control.messages import Edit, OperatorRequest, Status
from rigctl_analysis.averaging import Filter, Settings
from rigctl_analysis.errors import AnalysisError

from .widgets import Button


class Mark(NamedTuple):
    name: str
    is_bad: bool
    bad_before: tuple[str, ...]
    good_before: tuple[str, ...]


class Editor:
    """A rebuild takes a while. Each change builds on those still waiting, or it would undo them."""

    def __init__(self, send: Callable[[OperatorRequest], None], say: Callable[[str], None]) -> None:
        self._send, self._say = send, say
        self._status = Status(title="")
        self.waiting: dict[str, Any] = {}
        self.marks: list[Mark] = []
        self.attempts = 0  # refused ones too, after which the controls must go back

    def follow(self, status: Status) -> None:
        self._status = status
        overview = status.overview
        if overview and all(_holds(overview.settings, *change) for change in self.waiting.items()):
            self.waiting = {}

    @property
    def settings(self) -> Settings | None:
        return replace(self._status.overview.settings, **self.waiting) if self._status.overview else None

    @property
    def bad_channels(self) -> tuple[str, ...]:
        if not (self._status.overview and (settings := self.settings)):
            return ()
        bad = {*self._status.overview.bad_channels, *settings.bad_channels}
        return tuple(sorted(bad - set(settings.good_channels)))

    def toggle_channel(self, name: str) -> None:
        if (settings := self.settings) is None:
            self._say(f"{name} cannot be marked, because no analysis is running.")
            return
        bad, good = set(settings.bad_channels) - {name}, set(settings.good_channels) - {name}
        was_bad = name in self.bad_channels
        (good if was_bad else bad).add(name)
        if self._change(bad_channels=tuple(sorted(bad)), good_channels=tuple(sorted(good))):
            self.marks.append(Mark(name, not was_bad, settings.bad_channels, settings.good_channels))
            self._say(f"{name} is marked {'good' if was_bad else 'bad'}.")

    def undo_mark(self) -> None:
        """Unlike marking it good, this lets the channel be found bad automatically again."""
        if self.marks:
            last = self.marks.pop()
            self._change(bad_channels=last.bad_before, good_channels=last.good_before)
            self._say(f"{last.name} is no longer marked {'bad' if last.is_bad else 'good'}.")

    def move_fit_window(self, start: float, end: float) -> None:
        if settings := self.settings:
            first, last = settings.epoch
            self._change(dipole=(max(round(start, 4), first), min(round(end, 4), last)))

    def set_filters(self, highpass: Filter | None, lowpass: Filter | None) -> None:
        self._change(highpass=highpass, lowpass=lowpass)

    def _change(self, **changes: tuple[Any, ...] | None) -> bool:
        self.attempts += 1
        settings, info = self.settings, self._status.info
        if settings is None or info is None or all(_holds(settings, *change) for change in changes.items()):
            return False
        wanted: dict[str, Any] = {**self.waiting, **changes}
        try:
            replace(settings, **wanted).check(info)
        except AnalysisError as error:
            self._say(f"That change was not made: {error}")
            return False
        self.waiting = wanted
        self._send(Edit({key: None if value is None else list(value) for key, value in changes.items()}))
        return True


class MarkButton(Button):
    """The only way to mark a channel, so that no look at one can change the results."""

    def __init__(self, editor: Editor) -> None:
        super().__init__("", lambda: editor.toggle_channel(self._name), "small")
        self._editor, self._name = editor, ""

    def present(self, name: str) -> None:
        self._name = name
        self.setText("Mark good" if name in self._editor.bad_channels else "Mark bad")


def _holds(settings: Settings, key: str, value: Any) -> bool:
    current = getattr(settings, key)
    if key == "bad_channels":
        # The protocol's own bad channels stay in this list even when the operator overrules them.
        return set(current) - set(settings.good_channels) == set(value) - set(settings.good_channels)
    return set(current) == set(value) if key == "good_channels" else bool(current == value)
