"""What a session asks of the participant's screen, keys and masking noise."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from rigctl.errors import Refusal
from rigctl.stimulation.messages import Pressed

ScreenName = Literal["fixation", "blank", "video", "rest"]

_STEP_DB = 3.0
_LARGEST_STEP_UP_DB = 6.0


class Signal(NamedTuple):
    """A cue for the participant, at a time on the session's clock."""

    time: float
    duration: float
    text: str | None
    tone: float | None  # Hz


class ParticipantDisplay(Protocol):
    """No call blocks."""

    @property
    def ready(self) -> bool:
        """The window is open, the video was read, and the audio device took samples."""

    @property
    def level_db(self) -> float:
        """Of the noise, re full scale."""

    def show(self, screen: ScreenName, text: str | None = None) -> None:
        """Text takes the place of the cross, the video or the rest screen's own words."""

    def signal(self, signal: Signal) -> None:
        """The next `show` or `mask` takes back those that have not begun."""

    def mask(self, on: bool) -> None: ...

    def set_level(self, db: float) -> None:
        """Raises `Refusal`, and keeps the old level, outside the rig's limits."""

    def poll(self) -> list[Pressed]:
        """The presses since the last call. Raises `Failure` when the screen or the noise has broken."""

    def close(self) -> None: ...


def set_masking_level(
    display: ParticipantDisplay, ask: Callable[[str], str], log: Callable[[str], None]
) -> None:
    """Plays the noise while the operator adjusts it. `ask` must keep polling the display."""
    display.mask(True)
    try:
        objection = ""
        while answer := ask(objection + _question(display.level_db)).strip():
            try:
                display.set_level(display.level_db + _step(answer))
                objection = ""
            except Refusal as refusal:
                objection = f"{refusal} "
    finally:
        display.mask(False)
    log(f"masking noise set to {display.level_db:g} dBFS")


def _question(level_db: float) -> str:
    return (
        f"The noise is at {level_db:g} dBFS. Can the participant still hear the clip? "
        f"Type + or - for {_STEP_DB:g} dB, or a step such as +1. Leave it empty to keep this level."
    )


def _step(answer: str) -> float:
    if not (match := re.fullmatch(r"([-+]) ?(\d+(?:\.\d+)?)?(?: ?dB)?", answer)):
        raise Refusal("That is not a step: it begins with + or -.")
    step = float(f"{match[1]}{match[2] or _STEP_DB}")
    if step > _LARGEST_STEP_UP_DB:
        raise Refusal(f"A step up is at most {_LARGEST_STEP_UP_DB:g} dB.")
    return step
