"""A participant's thresholds, per site."""

import datetime
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from .reading.document import FORMAT, Section
from .reading.fields import Flag, SiteName, file_name
from .reading.units import Current, Duration, Percent, show_current, show_percent, show_time
from .rig import SiteDocument

THRESHOLD_NAMES = ("sensory", "motor", "pain")


class Hurt(Section):
    """A pulse that the participant said was painful."""

    date: datetime.date | None = None
    current: Current | None = None
    width: Duration | None = None
    power: Percent | None = None  # of TMS

    @model_validator(mode="after")
    def _has_a_level(self) -> Self:
        if (self.current is None) == (self.power is None):
            raise ValueError("give either the current or the power that hurt")
        return self


class SiteThresholds(Section):
    sensory: Current | None = None
    motor: Current | None = None
    pain: Current | None = None
    motor_power: Percent | None = None  # of TMS
    date: datetime.date | None = None
    stimulator: str | None = None
    width: Duration | None = None
    hurt: tuple[Hurt, ...] = ()
    earlier_pain: tuple[Hurt, ...] = ()  # thresholds of another day, stimulator or width


class Thresholds(SiteDocument):
    subject: str
    simulated: Flag = False
    sites: dict[SiteName, SiteThresholds]

    def as_json(self) -> dict[str, Any]:
        """Each site's thresholds, with the units as they were written."""
        return dict(json.loads(json.dumps(self.tables_of(self.text, self.file)["sites"], default=str)))

    def weighted(self, site: str, weights: dict[str, float], suffix: str = "") -> float:
        total = 0.0
        for name, weight in weights.items():
            value: float | None = getattr(self.sites.get(site), name + suffix, None)
            if value is None:
                raise self.refusal(
                    f"sites.{site}.{name}{suffix}", "the protocol needs this threshold. Measure and add it."
                )
            total += weight * value
        return round(total, 12)


def thresholds_text(subject: str, simulated: bool, sites: Mapping[str, SiteThresholds]) -> str:
    import tomlkit

    tables = {name: _as_written(site) for name, site in sites.items()}
    return tomlkit.dumps({"format": FORMAT, "subject": subject, "simulated": simulated, "sites": tables})


def _as_written(table: SiteThresholds | Hurt) -> dict[str, object]:
    show: dict[str, Callable[[Any], object]] = {
        **dict.fromkeys((*THRESHOLD_NAMES, "current"), show_current),
        **dict.fromkeys(("motor_power", "power"), show_percent),
        "width": show_time,
        **dict.fromkeys(("hurt", "earlier_pain"), lambda pulses: [_as_written(pulse) for pulse in pulses]),
    }
    return {key: show[key](value) if key in show else value for key, value in table if value}


def default_file(subject: str, simulated: bool) -> Path:
    """Where a threshold search puts its results unless it is told otherwise."""
    ending = "-simulated" if simulated else ""
    return Path(f"thresholds-{file_name(subject)}{ending}.toml")
