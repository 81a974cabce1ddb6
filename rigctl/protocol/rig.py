"""A rig: how this lab is wired."""

from enum import Enum
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from rigctl_drivers.clock import Clock
from rigctl_drivers.driver import Driver
from rigctl_drivers.errors import Unsupported
from rigctl_drivers.port import Port
from rigctl_drivers.pulses import Capabilities
from rigctl_drivers.registry import driver_names, find_driver

from .document import Document, Section
from .fields import Count, Lines, Name, SiteName
from .presentation import Masking, Screen
from .site import Site
from .spelling import nearest
from .units import Duration, Frequency, Time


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
        try:
            find_driver(name)
        except KeyError:
            raise ValueError(f'there is no driver "{name}". {nearest(name, driver_names())}') from None
        return name

    @model_validator(mode="after")
    def _has_valid_options(self) -> Self:
        if reserved := {"clock", "self"} & set(self.options):
            raise ValueError(f"there is no option {reserved.pop()}")
        try:
            self.build()
        except Unsupported as error:
            raise ValueError(str(error)) from None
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
    lines: Lines | None = None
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


class Buttons(Section):
    device: str
    stop: Count | None = None  # the key with which the participant ends the session


def _unless_external(value: object) -> object:
    if isinstance(value, str) and value.casefold() != "external":
        raise ValueError(f'write "external", or give a table of settings, not "{value}"')
    return None if isinstance(value, str) else value


class Rig(Document):
    mains: Frequency | None = None
    screen: Annotated[Screen | None, BeforeValidator(_unless_external)] = None
    masking: Annotated[Masking | None, BeforeValidator(_unless_external)] = None
    devices: dict[Name, Device] = Field(default_factory=dict)
    sites: dict[SiteName, Site] = Field(default_factory=dict)
    trigger: Trigger = Trigger()
    buttons: Buttons | None = None
    streams: dict[Name, Stream] = Field(default_factory=dict)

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
        return (
            "hand-set"
            if self.drive(name) is Drive.HAND_SET
            else self.devices[site.control or site.device].driver
        )

    def stimulators(self) -> list[str]:
        """The sites that take current or magnetic pulses."""
        return [name for name, site in self.sites.items() if site.kind != "touch"]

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
