"""A rig's screen and masking noise, where rigctl provides them."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from .document import Section
from .fields import Count, Flag, distinct
from .units import parse

QUIETEST_DB, LOUDEST_DB = -90.0, -18.0  # the noise's peaks are up to 16 dB above its level, and must not clip


def _level(text: object) -> float:
    level = parse(re.sub(r"dB ?FS\s*$", "dB", str(text)), "dB", "-40 dBFS")
    if not QUIETEST_DB <= level <= LOUDEST_DB:
        raise ValueError(
            f"{text} is outside {QUIETEST_DB:g} to {LOUDEST_DB:g} dBFS. "
            "The level is relative to the sound card's full scale, and is not a sound pressure"
        )
    return level


Level = Annotated[float, BeforeValidator(_level)]
Key = Annotated[str, AfterValidator(str.lower)]


class Screen(Section):
    display: Count = 1
    full_screen: Flag = True
    video: str | None = None
    rest_text: str = "Please rest."
    keys: Annotated[tuple[Key, ...], AfterValidator(distinct)] = ()
    stop: Key | None = None  # the key with which the participant ends the session
    keyboard: str | None = None  # part of the button box's name; without it, every keyboard counts

    @model_validator(mode="after")
    def _has_keys_for_its_keyboard(self) -> Self:
        if self.keyboard and not self.buttons:
            raise ValueError('say which keys the box sends, as in keys = ["1", "2"]')
        return self

    @property
    def buttons(self) -> dict[str, int]:
        """The number under which each key is reported."""
        keys = dict.fromkeys((*self.keys, self.stop) if self.stop else self.keys)
        return {key: number for number, key in enumerate(keys, 1)}

    @property
    def stop_button(self) -> int | None:
        return self.buttons[self.stop] if self.stop else None


class Masking(Section):
    device: str | None = None  # part of its name; without it, the system's default
    level: Level = -50.0
    max_level: Level

    @model_validator(mode="after")
    def _starts_within_its_cap(self) -> Self:
        if self.level > self.max_level:
            raise ValueError(f"the level of {self.level:g} dBFS is above max_level. Start lower")
        return self
