"""The terminal, and the window beside it where there is a display. Either can answer."""

import contextlib
from collections.abc import Iterator

from rigctl import system
from rigctl.session.control.messages import Answer, Frontend, OperatorRequest, Status

from .terminal.frontend import TerminalFrontend
from .window.proxy import WindowProxy, has_display

_OPENING = 30.0


class _Both:
    def __init__(self, terminal: TerminalFrontend, window: WindowProxy) -> None:
        self._terminal, self._window = terminal, window
        self._told = False

    @property
    def present(self) -> bool:
        return self._terminal.present or self._window.present

    def show(self, status: Status) -> None:
        self._terminal.show(status)
        self._window.show(status)

    def say(self, text: str) -> None:
        self._terminal.say(text)
        self._window.say(text)

    def requests(self) -> list[OperatorRequest]:
        if self._window.problem and not self._told:
            self._told = True
            self._terminal.say(f"{self._window.problem} The session goes on in the terminal.")
        typed = self._terminal.requests()
        if self._window.present:  # then somebody is there, although the terminal's input has ended
            typed = [
                request for request in typed if not (isinstance(request, Answer) and request.text is None)
            ]
        return typed + self._window.requests()


@contextlib.contextmanager
def open_frontend(*, window: bool, listens: bool = True) -> Iterator[Frontend]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(system.awake())
        terminal = stack.enter_context(TerminalFrontend(listens=listens))
        if not (window and has_display()):
            yield terminal
            return
        opened = stack.enter_context(WindowProxy())
        opened.wait_until_open(_OPENING)
        yield _Both(terminal, opened)
