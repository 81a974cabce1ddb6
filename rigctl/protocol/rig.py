"""A rig: its sites and their limits, how they are wired, and the lab's screen and masking noise."""

import re
from collections.abc import Callable, Collection, Mapping
from enum import Enum
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from rigctl_drivers import DS5, Capabilities, Driver, Port
from rigctl_drivers.clock import Clock
from rigctl_drivers.registry import driver_names, find_driver

from .channels import Channels
from .reading.document import Document, Section
from .reading.fields import Count, Flag, Kind, LineNumbers, Name, SiteName, check_keys_of_kind, distinct
from .reading.spelling import folded, keys_under, nearest, spelt_as, texts_under
from .reading.units import (
    Charge,
    Current,
    DelayTime,
    Duration,
    Frequency,
    Percent,
    Time,
    Voltage,
    parse,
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
# Of the electric pulses that a site's `max_burst` may let come closer than its `max_rate`.
FASTEST_BURST, LONGEST_BURST = 500.0, 1000
# From one stimulator in any second. Single pulses cannot pass it, and bursts may not.
MOST_CHARGE_A_SECOND = CEILINGS["electric"]["max_rate"] * CEILINGS["electric"]["max_charge"]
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
    "electric": (
        {"max_current"},
        {*CEILINGS["electric"], "stimulator", "ds5", "isolated_from", "step", "max_burst"},
    ),
    "tms": ({"max_power"}, {*CEILINGS["tms"], "stimulator", "control"}),
}


class Ranges(Section):
    """The panel settings of a DS5."""

    input: Voltage
    output: Current
    limits: Flag = True  # whether its own safety limits are enabled

    @model_validator(mode="after")
    def _is_on_the_panel(self) -> Self:
        self.build()  # raises Unsupported, which is a ValueError
        return self

    def build(self) -> DS5:
        return DS5(self.input, self.output, self.limits)


class Burst(Section):
    rate: Frequency
    pulses: Annotated[Count, Field(ge=2)]

    @model_validator(mode="after")
    def _is_below_the_ceiling(self) -> Self:
        if self.rate > FASTEST_BURST or self.pulses > LONGEST_BURST:
            raise ValueError(
                f"this is above rigctl's own ceiling of {LONGEST_BURST} pulses at "
                f"{show_rate(FASTEST_BURST)}. Lower it"
            )
        return self


class Site(Section):
    kind: Kind
    device: str
    lines: LineNumbers
    delay: DelayTime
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
    max_burst: Burst | None = None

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


class SiteDocument(Document):
    """A file with a table of sites: a rig, or a participant's thresholds."""

    most_entries: ClassVar[Mapping[str, int]] = {"sites": 256}

    @classmethod
    def references(cls, tables: dict[str, Any]) -> dict[str, Collection[str]]:
        # Sites that name one stimulator in two spellings must still take turns on it.
        names = texts_under(tables, "sites", "stimulator")
        return {"stimulator": {name.strip().casefold(): name for name in reversed(names)}.values()}


def side_of(site: str) -> str:
    return site.partition("-")[0]


QUIETEST_DB, LOUDEST_DB = -90.0, -18.0  # the noise's peaks are up to 16 dB above its level, and must not clip


def _level(text: object) -> float:
    level = parse(re.sub(r"dB ?FS\s*$", "dB", str(text)), "dB", "-40 dBFS")
    if not QUIETEST_DB <= level <= LOUDEST_DB:
        raise ValueError(
            f"{text} is outside {QUIETEST_DB:g} to {LOUDEST_DB:g} dBFS. "
            "The level is relative to the sound card's full scale, and is not a sound pressure"
        )
    return level


_Level = Annotated[float, BeforeValidator(_level)]
_Key = Annotated[str, AfterValidator(str.lower)]


class Screen(Section):
    display: Count = 1
    full_screen: Flag = True
    video: str | None = None
    rest_text: str = "Please rest."
    keys: Annotated[tuple[_Key, ...], AfterValidator(distinct)] = ()
    stop: _Key | None = None  # the key with which the participant ends the session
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
    level: _Level = -50.0
    max_level: _Level

    @model_validator(mode="after")
    def _starts_within_its_cap(self) -> Self:
        if self.level > self.max_level:
            raise ValueError(f"the level of {self.level:g} dBFS is above max_level. Start lower")
        return self


class Drive(Enum):
    """How a site gets its dose."""

    VALVES = "valves"
    HAND_SET = "a stimulator set by hand and fired by TTL"
    DS5 = "a DS5 commanded by a voltage"
    CURRENT_SOURCE = "a stimulator that is sent each current"
    REMOTE_TMS = "a TMS unit set over its port and fired by TTL"


class Device(Section):
    """Its further keys are options of the driver."""

    model_config = ConfigDict(extra="allow")

    driver: str
    port: Annotated[str, Field(min_length=1)]

    @field_validator("driver")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if not name.islower():  # only then, because listing the drivers searches every installed package
            name = spelt_as(name, driver_names())
        try:
            find_driver(name)
        except KeyError:
            raise ValueError(f'there is no driver "{name}". {nearest(name, driver_names())}') from None
        return name

    @model_validator(mode="after")
    def _has_valid_options(self) -> Self:
        if reserved := {"clock", "self"} & set(self.options):
            raise ValueError(f"there is no option {reserved.pop()}")
        for key, option in find_driver(self.driver).options.items():
            given = self.options.get(key)
            if isinstance(given, str) and not option.accepts(given) and option.accepts(folded(given)):
                self.options[key] = folded(given)  # a choice in another letter case
        self.build()  # raises Unsupported, which is a ValueError
        return self

    @property
    def options(self) -> dict[str, Any]:
        return self.model_extra or {}

    @property
    def capabilities(self) -> Capabilities:
        return self.build().capabilities

    def build(self, port: Port | None = None, clock: Clock | None = None) -> Driver:
        """Its driver, not yet connected."""
        return find_driver(self.driver)(port or self.port, clock=clock, **self.options)


class Trigger(Section):
    device: str | None = None
    width: Duration = 0.0
    lines: LineNumbers | None = None
    channel: str | None = None
    mask: Count | None = None
    sampling_rate: Frequency | None = None  # of a recorder that rigctl does not see

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.device and not self.width:
            raise ValueError('say how long a code is held, as in width = "8 ms"')
        return self


class Stream(Section):
    name: str
    source_id: str | None = None
    unit: str | None = None
    delay: Time | None = None  # how much later its stamps are than those of the markers, for the same moment
    app: Literal["brain-products", "biosemi", "fieldline"] | None = None  # which the simulator speaks as
    head_position: str | None = None  # the names of the streams that tell of its sensors
    impedances: str | None = None


class Buttons(Section):
    device: str
    stop: Count | None = None  # the key with which the participant ends the session


def _unless_external(value: object) -> object:
    if isinstance(value, str) and value.casefold() != "external":
        raise ValueError(f'write "external", or give a table of settings, not "{value}"')
    return None if isinstance(value, str) else value


class Rig(SiteDocument):
    most_entries: ClassVar = {**SiteDocument.most_entries, "devices": 64, "streams": 32}

    mains: Frequency | None = None
    screen: Annotated[Screen | None, BeforeValidator(_unless_external)] = None
    masking: Annotated[Masking | None, BeforeValidator(_unless_external)] = None
    devices: dict[Name, Device] = Field(default_factory=dict)
    sites: dict[SiteName, Site] = Field(default_factory=dict)
    trigger: Trigger = Trigger()
    channels: Channels | None = None
    buttons: Buttons | None = None
    streams: dict[Name, Stream] = Field(default_factory=dict)

    @classmethod
    def references(cls, tables: dict[str, Any]) -> dict[str, Collection[str]]:
        return super().references(tables) | dict.fromkeys(
            ("device", "control"), keys_under(tables, "devices")
        )

    def provides(self, key: str) -> bool:
        """The screen or the masking: by a table of settings, or by declaring it external."""
        return key in self.model_fields_set

    def drive(self, name: str) -> Drive:
        site = self.sites[name]
        if site.kind == "touch":
            return Drive.VALVES
        if site.ds5:
            return Drive.DS5
        if site.control:
            return Drive.REMOTE_TMS
        return Drive.CURRENT_SOURCE if self._level_unit(site.device) == "A" else Drive.HAND_SET

    def stimulator_of(self, name: str) -> str:
        site = self.sites[name]
        return site.control or site.stimulator or name

    def source_of(self, name: str) -> str:
        """As `stimulator_of`, but the channels of one current source count as one stimulator."""
        is_channel = self.drive(name) is Drive.CURRENT_SOURCE
        return self.sites[name].device if is_channel else self.stimulator_of(name)

    def stimulator_identity(self, name: str) -> str:
        """What a threshold is tied to: the same current feels different from another device."""
        site = self.sites[name]
        if site.stimulator:
            return site.stimulator
        if site.ds5:
            return "ds5"
        if self.drive(name) is Drive.HAND_SET:
            return "hand-set"
        return self.devices[site.control or site.device].driver

    def stimulators(self) -> list[str]:
        """The sites that take current or magnetic pulses."""
        return [name for name, site in self.sites.items() if site.kind != "touch"]

    def is_self_timed(self, sites: Collection[str]) -> bool:
        """Whether these sites and the codes all go by a device's clock, so that a late host is harmless."""
        names = {self.trigger.device, *(self.sites[name].device for name in sites)}
        queues = [self.devices[name].capabilities.queues for name in names if name]
        return bool(queues) and all(queues) and not any(self.sites[name].control for name in sites)

    def code_lines(self) -> tuple[int, ...]:
        """The line that carries each bit of a trigger code, lowest first."""
        if self.trigger.device is None:
            return ()
        return self.trigger.lines or tuple(range(1, self.devices[self.trigger.device].capabilities.lines + 1))

    def site_on(self, device: str | None, line: int) -> str | None:
        return next((name for name, s in self.sites.items() if s.device == device and line in s.lines), None)

    def code_mask(self) -> int | None:
        """The bits of the amplifier's trigger channel that carry codes, if the rig tells."""
        if self.trigger.mask or self.trigger.device is None:
            return self.trigger.mask
        lines = enumerate(self.code_lines())
        return sum(1 << bit for bit, line in lines if not self.site_on(self.trigger.device, line))

    def lack_of_key(self, key: int) -> str | None:
        """Why the participant could not use this key in a task."""
        pad = self.devices[self.buttons.device].capabilities.keys if self.buttons else None
        on_screen = list(self.screen.buttons.values()) if self.screen else []
        if not (self.buttons or on_screen):
            return f"{self.file} has no buttons. Add [buttons], or keys under [screen]."
        if key in (self.buttons and self.buttons.stop, self.screen and self.screen.stop_button):
            return f"key {key} stops the session on {self.file}. Choose another."
        if key not in on_screen and not (self.buttons and key <= (pad or key)):
            return f"{self.file} has no key {key}. Choose another."
        return None

    def require_stop_button(self) -> None:
        """Before any use of the devices. Not part of `check`, so that a stored session opens regardless."""
        if self.buttons and self.buttons.stop:
            keys = self.devices[self.buttons.device].capabilities.keys
            if keys and self.buttons.stop > keys:
                raise self.refusal(
                    "buttons.stop",
                    f"{self.buttons.device} has keys 1 to {keys}, and no key {self.buttons.stop}, "
                    "so the participant could not stop the session.",
                )

    def check(self) -> None:
        ports: dict[str, str] = {}
        for name, device in self.devices.items():
            if (owner := ports.setdefault(device.port, name)) != name:
                raise self.refusal(
                    f"devices.{name}.port",
                    f"{device.port} is taken by {owner}. List the device once for both roles.",
                )
        self._check_lines()
        for name in self.sites:
            self._check_site(name)
        if self.trigger.device and self._level_unit(self.trigger.device) == "A":
            raise self.refusal("trigger.device", "this is a stimulator, and cannot carry codes.")
        if self.buttons and not self._capabilities(self.buttons.device, "buttons.device").buttons:
            raise self.refusal("buttons.device", f"{self.buttons.device} has no buttons.")

    def _capabilities(self, name: str, key: str) -> Capabilities:
        if name not in self.devices:
            raise self.refusal(key, f'there is no device "{name}". {nearest(name, self.devices)}')
        return self.devices[name].capabilities

    def _level_unit(self, device: str) -> str | None:
        levels = self.devices[device].capabilities.levels
        return levels.unit if levels else None

    def _check_lines(self) -> None:
        users = {f"sites.{name}": (s.device, s.lines, s.stimulator) for name, s in self.sites.items()}
        if self.trigger.device:
            users["trigger"] = (self.trigger.device, self.trigger.lines or (), None)
        owners: dict[tuple[str, int], str] = {}
        for key, (name, lines, stimulator) in users.items():
            count = self._capabilities(name, f"{key}.device").lines
            for line in lines:
                if line > count:
                    has = f"lines 1 to {count}" if count else "no lines to switch"
                    raise self.refusal(f"{key}.lines", f"{name} has {has}, and no line {line}.")
                owner = owners.setdefault((name, line), key)
                if owner != key and not (stimulator and users[owner][2] == stimulator):
                    raise self.refusal(
                        f"{key}.lines", f"line {line} of {name} is taken by {owner}. Use another."
                    )

    def _check_site(self, name: str) -> None:
        site, key = self.sites[name], f"sites.{name}"
        unit = self._level_unit(site.device)
        if unit == "A" and site.kind != "electric":
            raise self.refusal(
                f"{key}.device", f'{site.device} gives current, so the kind must be "electric".'
            )
        if site.ds5 and unit != "V":
            raise self.refusal(f"{key}.ds5", f"a DS5 needs an analogue output, and {site.device} has none.")
        if site.control and not self._capabilities(site.control, f"{key}.control").power:
            raise self.refusal(f"{key}.control", f"{site.control} is not a TMS unit.")
        for other in site.isolated_from:
            if other not in self.sites:
                raise self.refusal(
                    f"{key}.isolated_from", f"there is no site {other}. {nearest(other, self.sites)}"
                )
            if unit == "A" and self.sites[other].device == site.device:
                raise self.refusal(f"{key}.isolated_from", f"the channels of {site.device} share one source.")
        for other, peer in self.sites.items():
            shared = site.stimulator and peer.stimulator == site.stimulator
            if shared and (peer.kind, peer.ds5, peer.control) != (site.kind, site.ds5, site.control):
                raise self.refusal(f"{key}.stimulator", f"{other} describes {site.stimulator} differently.")
