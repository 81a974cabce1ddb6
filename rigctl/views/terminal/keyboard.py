"""Keys and lines to requests."""

import re

from rigctl.session.operator import Action, Answer, Question, Request

KEYS = {
    "p": Action.PAUSE,
    " ": Action.PAUSE,
    "r": Action.RESUME,
    "n": Action.SKIP,
    "a": Action.REPEAT,
    "q": Action.ABORT,
}
_ESCAPE_SEQUENCE = re.compile(r"\x1b[\[O][0-9;]*[@-~]")  # an arrow key is not Esc


class Keyboard:
    """Nothing typed before a question was shown can answer it."""

    def __init__(self) -> None:
        self.typed = ""
        self._question: Question | None = None

    def take(self, keys: str, question: Question | None) -> list[Request]:
        if question != self._question:
            self._question, self.typed = question, ""
        requests: list[Request] = []
        for key in _ESCAPE_SEQUENCE.sub("", keys):
            if key in "\x1b\x03":
                requests.append(Action.ABORT)
            elif question and key in "\r\n":
                requests.append(Answer(question.number, self.typed))
                self.typed = ""
            elif question and question.typed:
                self.typed = self.typed[:-1] if key in "\b\x7f" else self.typed + key * key.isprintable()
            elif key.casefold() in KEYS:
                requests.append(KEYS[key.casefold()])
        return requests
