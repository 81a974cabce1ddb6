"""What a block asks of the participant: to answer, to start each trial, and to steer the current."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .reading.document import Section
from .reading.fields import Count, Name, NameList, TimeWindow
from .reading.units import Current, Duration

NO_ANSWER = "none"
LONGEST_WINDOW = 10.0
# Between the end of a response window and the next trial's first write, for its current to be set.
TIME_TO_ADAPT = 0.4


class Response(Section):
    keys: Annotated[dict[Name, Count], Field(min_length=1)]  # the button of each answer
    window: TimeWindow
    step: Count | None = None  # of a sequence, from which the window counts; by default its last
    targets: NameList = ()  # the trials that call for `yes`; by default those that stimulate

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(set(self.keys.values())) < len(self.keys):
            raise ValueError("give each answer a key of its own")
        if NO_ANSWER in self.keys:
            raise ValueError(f'"{NO_ANSWER}" stands for a trial without an answer. Choose another name')
        if [name.casefold() for name in self.keys] == ["no"]:
            raise ValueError("a single key reports a stimulus, so it cannot be a no. Add a key for yes")
        if self.window[0] < 0 or self.window[1] > LONGEST_WINDOW:
            raise ValueError(f"the window must lie between the stimulus and {LONGEST_WINDOW:g} s after it")
        if len(self.keys) > 1 and "yes" not in self.keys and self.targets:
            raise ValueError('targets needs an answer called "yes", as in keys = { yes = 1, no = 2 }')
        return self

    @property
    def yes(self) -> str | None:
        """The answer that reports a target. A choice among others has none, and so no hits."""
        return "yes" if "yes" in self.keys else next(iter(self.keys)) if len(self.keys) == 1 else None

    def answer_of(self, key: int) -> str | None:
        return next((name for name, own in self.keys.items() if own == key), None)

    def says_felt(self, answer: str | None) -> bool | None:
        """With one key, silence is the no. With several, it is no answer."""
        if answer is None or self.yes is None or (answer == NO_ANSWER and len(self.keys) > 1):
            return None
        return answer == self.yes


class Wait(Section):
    """Each trial waits for a press, and the block's interval is the least between two."""

    key: Count
    delay: Annotated[Duration, Field(le=LONGEST_WINDOW)]  # from the press to the skin


class Adapt(Section):
    """The stimulus's own current is the highest that the block can reach."""

    stimulus: str
    method: Literal["staircase", "psi"]
    start: Current | None = None  # by default, half the highest
    step: Current | None = None  # the most that a current rises above any before; by default, a tenth of it
    down: Annotated[Count, Field(le=4)] = 1  # reports in a row after which a staircase descends

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.method == "psi" and "down" in self.model_fields_set:
            raise ValueError('down belongs to method = "staircase"')
        return self
