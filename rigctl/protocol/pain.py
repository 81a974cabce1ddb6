"""What is known to hurt a participant: stored pain thresholds, and pulses that hurt today."""

import datetime
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .cues import Dose
from .thresholds import Thresholds, default_file
from .units import show_current, show_percent

_ROUNDING = 1e-9


class PainLevel(NamedTuple):
    site: str
    level: float  # amperes, or percent of a TMS unit's output
    width: float | None
    is_tms: bool
    words: str

    def ratio(self, dose: Dose) -> float:
        """How strong the dose is beside this one, by current or by charge, whichever is more."""
        if dose.site != self.site or dose.kind != ("tms" if self.is_tms else "electric"):
            return 0.0
        if self.is_tms:
            return dose.power / self.level
        return dose.current / self.level * max(dose.length / (self.width or dose.length), 1.0)


class Pain:
    def __init__(self, known: Iterable[Thresholds | None] = ()) -> None:
        self._levels = [level for thresholds in known if thresholds for level in _levels_in(thresholds)]

    def reached_by(self, dose: Dose) -> PainLevel | None:
        """The lowest painful level that the dose is at or above."""
        lowest = max(self._levels, key=lambda level: level.ratio(dose), default=None)
        return lowest if lowest and lowest.ratio(dose) >= 1 - _ROUNDING else None

    def is_passed_by(self, dose: Dose) -> bool:
        return any(level.ratio(dose) > 1 + _ROUNDING for level in self._levels)

    def warning(self, dose: Dose) -> str | None:
        if level := self.reached_by(dose):
            return f"{dose} at {dose.site} is at or above {level.words}."
        return None


def found_earlier(subject: str | None, simulated: bool) -> Thresholds | None:
    """The file that a search for this participant left in the working folder. Its pain always counts."""
    if subject is None or not (path := default_file(subject, simulated)).is_file():
        return None
    thresholds = Thresholds.load(path)
    return thresholds if thresholds.subject.casefold() == subject.casefold() else None


def _levels_in(thresholds: Thresholds) -> Iterator[PainLevel]:
    for name, site in thresholds.sites.items():
        if site.pain:
            words = f"the pain threshold of {show_current(site.pain)} in {thresholds.file}"
            yield PainLevel(name, site.pain, site.width, False, words)
        for pulse in site.hurt:
            # Yesterday too, since a session can run past midnight.
            age = (datetime.date.today() - pulse.date).days
            if age <= 1 and (level := pulse.current or pulse.power):
                shown = show_percent(level) if pulse.power else show_current(level)
                day = "yesterday" if age == 1 else "today"
                words = f"the {shown} that hurt {day}, a level of pain that {thresholds.file} holds"
                yield PainLevel(name, level, pulse.width, pulse.power is not None, words)
