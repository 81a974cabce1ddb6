"""The session's side of the operator: what is shown, asked and logged."""

import itertools
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

from rigctl.errors import Refusal, Stopped
from rigctl.storage.alarms import ANALYSIS, Alarm, AlarmLog
from rigctl.storage.folder import SessionFolder

from .messages import Answer, Draft, Edit, Frontend, Note, Question, Status
from .states import STATES, Action, Phase, require_transition

_SAME_INTERRUPTION = 2.0  # seconds; people press Ctrl-C twice, and a closed terminal signals twice


class OperatorLink:
    def __init__(self, frontend: Frontend, status: Status, *, assume_yes: bool) -> None:
        self._frontend, self.status, self.assume_yes = frontend, status, assume_yes
        self._numbers = itertools.count(1)
        self._phase = status.phase
        self._answer: Answer | None = None
        self._interruption: str | None = None
        self._interrupted_at = 0.0
        self._draft = ""
        self._folder: SessionFolder | None = None
        self._unlogged: list[str] = []
        self._log: Callable[[str], None] = self._unlogged.append
        self._warnings: list[str] = []
        self._alarms = AlarmLog()
        self.guarding = False  # whether there are outputs or data that an interruption must wait for
        self.action: Action | None = None  # the latest that nobody has taken
        self.edits: list[Edit] = []

    @property
    def present(self) -> bool:
        return self._frontend.present

    def interrupt(self, reason: str) -> None:
        """For a signal handler."""
        if self._interruption is None:
            self._interruption, self._interrupted_at = reason, time.monotonic()
        elif time.monotonic() - self._interrupted_at < _SAME_INTERRUPTION:
            return
        if not self.guarding:
            raise Stopped(reason)

    def enter(self, phase: Phase) -> None:
        require_transition(self._phase, phase)
        self._phase = phase
        self.show(phase=phase)

    def show(self, **changes: Any) -> None:
        self.status = replace(self.status, **changes)
        self._frontend.show(self.status)

    def tell_and_log(self, text: str) -> None:
        self.tell(text)
        self.log(text)

    def warn(self, text: str) -> None:
        """Told, logged, and kept among the session's warnings."""
        self.tell_and_log(text)
        self._warnings.append(text)
        self._store()

    def warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self.warn(text)

    def tell(self, text: str) -> None:
        self._frontend.say(text)

    def alarm_unsafe(self, text: str) -> None:
        """For what must be seen even if the disk has failed."""
        self.set_alarms(f"unsafe: {text}", [Alarm("unsafe", text, text)])
        self.tell(text)  # it must outlast the dashboard

    def log(self, text: str) -> None:
        self._log(text)

    def log_to(self, log: Callable[[str], None]) -> None:
        self._log = log
        for text in self._unlogged:
            log(text)

    def keep_in(self, folder: SessionFolder) -> None:
        """From now on each warning and alarm is stored as it comes, so that a crash loses none."""
        self._folder, self._alarms = folder, AlarmLog(folder.manifest.alarms)
        self._warnings[:0] = folder.manifest.warnings
        self.log_to(folder.log)
        self._store()

    def set_alarms(self, origin: str, alarms: Iterable[Alarm]) -> None:
        """All that the rules of `origin` find now. The others leave the screen, and stay in the record."""
        lines = self._alarms.update(origin, alarms)
        if self._alarms.active != self.status.alarms:
            self.show(alarms=self._alarms.active)
            if lines or origin != ANALYSIS:  # whose counts change with every trial
                self._store()
        for line in lines:
            self.log(line)

    def set_alarm(self, kind: str, text: str | None) -> None:
        """For a rule that has one alarm. None clears it."""
        self.set_alarms(kind, [Alarm(kind, text)] if text else [])

    def _store(self) -> None:
        if self._folder:
            self._folder.update_soon(warnings=self._warnings, alarms=self._alarms.records)

    def listen(self) -> None:
        if self._interruption:
            raise Stopped(self._interruption)
        for request in self._frontend.requests():
            match request:
                case Action.ABORT:
                    raise Stopped("the operator aborted")
                case Action() if request in STATES[self._phase].heeds:
                    self.action = request
                case Answer(number, _) if self.status.question and number == self.status.question.number:
                    if self._answer is None or self._answer.piped:  # a person's first answer stands
                        self._answer = request
                case Edit():
                    self.edits.append(request)
                case Note(text):
                    self._draft = ""
                    self.log(f"note: {text}")
                case Draft(text):
                    self._draft = text.strip()

    def keep_draft(self) -> None:
        """At the end of a session, which a note should outlast even if it is half typed."""
        for request in self._frontend.requests():
            if isinstance(request, Note | Draft):
                self._draft = request.text.strip()
        if self._draft:
            self.log(f"note: {self._draft}")
        self._draft = ""

    def take_action(self, among: Collection[Action] = tuple(Action)) -> Action | None:
        if self.action not in among:
            return None
        action, self.action = self.action, None
        return action

    def ask(
        self,
        text: str,
        turn: Callable[[], None],
        *,
        typed: bool = False,
        personal: bool = False,
        unless: tuple[Action, ...] = (),
    ) -> str | None:
        """Keeps calling `turn` until the answer comes. None if one of `unless` came first.

        Only a person at the terminal or the window can answer a `personal` question.
        """
        if not STATES[self._phase].may_ask:
            raise RuntimeError(f"nothing may be asked while the session is {self._phase}")
        self._answer = None
        self.show(question=Question(next(self._numbers), text, typed))
        try:
            while (answer := self._answer) is None or (personal and answer.piped):
                if answer:
                    self._answer = None
                    self.tell_and_log(f'"{answer.text}" was piped in, and only a person can answer this.')
                if personal and not self.present:
                    raise Refusal(f'Nobody is there to answer "{text}" Only a person can.')
                turn()
                if self.action in unless:
                    return None
        finally:
            self.show(question=None)
        if answer.text is None:
            raise Refusal(f'Nobody is there to answer "{text}" Run this in a terminal, or give --yes.')
        self.log(f"asked: {text} Answered: {answer.text or 'Enter'}")
        if not typed and answer.text.strip().casefold() not in ("", "y", "yes"):
            raise Stopped(f'"{text}" was answered with "{answer.text}"')
        return answer.text
