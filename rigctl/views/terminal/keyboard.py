"""Keys and lines to requests."""

import math
import re
import time
from collections.abc import Callable

from rigctl.session.control.messages import Answer, OperatorRequest, Question
from rigctl.session.control.states import Action

KEYS = {
    "p": Action.PAUSE,
    " ": Action.PAUSE,
    "r": Action.RESUME,
    "n": Action.SKIP,
    "a": Action.REPEAT,
    "q": Action.ABORT,
}
_STOPPING = (Action.PAUSE, Action.ABORT)
# In seconds.
_END_OF_A_WORD = 2.0
_WITHIN_A_WORD = 1.0
_ALONE = 0.5
_ESCAPE_SEQUENCE = re.compile(r"\x1b[\[O][0-9;]*[@-~]")  # an arrow key is not Esc


class Keyboard:
    """Nothing typed before a question was shown can answer it, and no word passes for a key.

    The keys that stop always act, unless an answer is being typed. The others act only on their own: "arm",
    typed when it is not asked for, neither repeats a block nor resumes one.
    """

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self.typed = ""
        self._now = now
        self._stray_at = self._letter_at = -math.inf
        self._held: Action | None = None
        self._question: Question | None = None
        self._answered: Question | None = None

    def take(self, keys: str, question: Question | None) -> list[OperatorRequest]:
        """Call it often, with no keys too."""
        if question != self._question:
            self._question, self.typed = question, ""
        requests: list[OperatorRequest] = []
        if self._held and self._now() - self._letter_at >= _ALONE:
            requests.append(self._held)
            self._held, self._letter_at = None, -math.inf
        for key in _ESCAPE_SEQUENCE.sub("", keys):
            asked = None if question == self._answered else question
            if key in "\x1b\x03":
                requests.append(Action.ABORT)
            elif asked and key in "\r\n":
                # Enter at the end of a word such as "no" is not a go-ahead.
                if asked.typed or self._now() - self._stray_at > _END_OF_A_WORD:
                    requests.append(Answer(asked.number, self.typed))
                    self._answered = asked
                self.typed = ""
            elif asked and asked.typed:
                if key in "\b\x7f":
                    self.typed = self.typed[:-1]
                elif key.isprintable():
                    self.typed += key
            else:
                if asked and key.casefold() not in "yes":
                    self._stray_at = self._now()
                requests += self._press(key.casefold(), bool(asked))
        return requests

    def _press(self, key: str, is_asked: bool) -> list[OperatorRequest]:
        action, now = KEYS.get(key), self._now()
        if not key.isprintable():
            return []
        self._held = None
        if action in _STOPPING:
            return [action]
        is_in_a_word, self._letter_at = now - self._letter_at < _WITHIN_A_WORD, now
        if is_in_a_word or action is None:
            return []
        self._held = action  # until it is clear that no word follows
        # A block may be skipped because it hurts, so its stimuli do not wait for that.
        return [Action.PAUSE] if action is Action.SKIP and not is_asked else []
