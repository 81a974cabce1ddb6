"""A site of a rig: a place on the body, what acts on it, and its limits."""

from collections.abc import Callable
from typing import Self

from pydantic import model_validator

from rigctl_drivers import DS5, Unsupported

from .document import Section
from .fields import Count, Flag, Kind, Lines, Name, SiteName, check_keys_of_kind
from .units import (
    Charge,
    Current,
    Delay,
    Duration,
    Frequency,
    Percent,
    Voltage,
    show_charge,
    show_current,
    show_percent,
    show_rate,
    show_time,
)

# A rig may lower these and cannot raise them. They catch slips; they do not make a dose safe.
CEILINGS: dict[Kind, dict[str, float]] = {
    "touch": {"max_open": 1.0, "max_duty": 50, "max_rate": 50, "max_pulses": 100_000},
    "electric": {
        "max_current": 0.05,
        "max_width": 0.002,
        "max_charge": 25e-6,
        "max_rate": 20,
        "max_pulses": 30_000,
    },
    "tms": {"max_power": 100, "max_rate": 1, "max_pulses": 1000},
}
SHOW_LIMIT: dict[str, Callable[[float], str]] = {
    "max_open": show_time,
    "max_duty": show_percent,
    "max_current": show_current,
    "max_width": show_time,
    "max_charge": show_charge,
    "max_power": show_percent,
    "max_rate": show_rate,
    "max_pulses": "{:.0f} pulses".format,
}
_KEYS_OF_KIND = {
    "touch": (set(), {*CEILINGS["touch"], "sensor"}),
    "electric": ({"max_current"}, {*CEILINGS["electric"], "stimulator", "ds5", "isolated_from", "step"}),
    "tms": ({"max_power"}, {*CEILINGS["tms"], "stimulator", "control"}),
}


class Ranges(Section):
    """The panel settings of a DS5."""

    input: Voltage
    output: Current
    limits: Flag = True  # whether its own safety limits are enabled

    @model_validator(mode="after")
    def _is_on_the_panel(self) -> Self:
        try:
            self.build()
        except Unsupported as error:
            raise ValueError(str(error)) from None
        return self

    def build(self) -> DS5:
        return DS5(self.input, self.output, self.limits)


class Site(Section):
    kind: Kind
    device: str
    lines: Lines
    delay: Delay
    sensor: str | None = None  # the auxiliary channel of a pressure sensor
    stimulator: Name | None = None  # sites that name the same one take turns on it
    control: str | None = None  # the device that sets and arms a TMS unit
    ds5: Ranges | None = None
    step: Current | None = None  # of a hand-set dial
    isolated_from: tuple[SiteName, ...] = ()
    max_open: Duration | None = None
    max_duty: Percent | None = None
    max_current: Current | None = None
    max_width: Duration | None = None
    max_charge: Charge | None = None
    max_power: Percent | None = None
    max_rate: Frequency | None = None
    max_pulses: Count | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        check_keys_of_kind(self, self.kind, _KEYS_OF_KIND)
        if self.kind != "touch" and len(self.lines) != 1:
            raise ValueError("a stimulator takes one line")
        if self.delay > 1:
            raise ValueError(f"a delay of {show_time(self.delay)} is longer than any tube. Check its unit")
        for key, ceiling in CEILINGS[self.kind].items():
            if self.limit(key) > ceiling:
                raise ValueError(
                    f"{key} is above rigctl's own ceiling of {SHOW_LIMIT[key](ceiling)}. Lower it"
                )
        return self

    def limit(self, key: str) -> float:
        own: float | None = getattr(self, key)
        return own or CEILINGS[self.kind][key]


def side_of(site: str) -> str:
    return site.partition("-")[0]
