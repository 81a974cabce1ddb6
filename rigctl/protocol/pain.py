"""What is known to hurt a participant: stored pain thresholds, and pulses that hurt today."""

import datetime
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .cues import Dose
from .reading.units import show_current, show_percent
from .thresholds import Thresholds, default_file

_ROUNDING = 1e-9


@dataclass(frozen=True)
class PainLevel:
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
    def __init__(self, known: Iterable[Thresholds | None] = (), earlier: Iterable[PainLevel] = ()) -> None:
        found = (level for thresholds in known if thresholds for level in _levels_in(thresholds))
        self.levels = tuple(dict.fromkeys([*found, *earlier]))

    def reached_by(self, dose: Dose) -> PainLevel | None:
        """The lowest painful level that the dose is at or above."""
        lowest = max(self.levels, key=lambda level: level.ratio(dose), default=None)
        return lowest if lowest and lowest.ratio(dose) >= 1 - _ROUNDING else None

    def is_passed_by(self, dose: Dose) -> bool:
        return any(level.ratio(dose) > 1 + _ROUNDING for level in self.levels)

    def warning(self, dose: Dose) -> str | None:
        if level := self.reached_by(dose):
            return f"{dose} at {dose.site} is at or above {level.words}."
        return None


def found_earlier(subject: str | None, simulated: bool) -> Thresholds | None:
    """The file that a search for this participant left in the working folder. Its pain always counts."""
    return own_thresholds(default_file(subject, simulated), subject) if subject else None


def pain_files(subject: str, simulated: bool, given: Path | None) -> tuple[Path, ...]:
    return tuple(path.absolute() for path in (given, default_file(subject, simulated)) if path)


def own_thresholds(path: Path, subject: str) -> Thresholds | None:
    thresholds = Thresholds.load(path) if path.is_file() else None
    return thresholds if thresholds and thresholds.subject.casefold() == subject.casefold() else None


def _levels_in(thresholds: Thresholds) -> Iterator[PainLevel]:
    for name, site in thresholds.sites.items():
        for current, width in ((site.pain, site.width), *((p.current, p.width) for p in site.earlier_pain)):
            if current:
                words = f"the pain threshold of {show_current(current)} in {thresholds.file}"
                yield PainLevel(name, current, width, False, words)
        for pulse in site.hurt:
            # Yesterday too, since a session can run past midnight.
            age = (datetime.date.today() - pulse.date).days if pulse.date else 0
            if age <= 1 and (level := pulse.current or pulse.power):
                shown = show_percent(level) if pulse.power else show_current(level)
                day = "yesterday" if age == 1 else "today"
                words = f"the {shown} that hurt {day} (known pain, in {thresholds.file})"
                yield PainLevel(name, level, pulse.width, pulse.power is not None, words)
