"""A rig: how this lab is wired."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from rigctl_drivers.clock import Clock
from rigctl_drivers.driver import Driver
from rigctl_drivers.port import Port
from rigctl_drivers.registry import driver_names, find_driver

from .fields import Count, Kind, Lines, Name, SiteName, check_keys_of_kind
from .files import Document, Table, nearest
from .units import Current, Delay, Duration

_KEYS_OF_KIND: dict[str, tuple[set[str], set[str]]] = {
    "touch": (set(), set()),
    "electric": ({"max_current"}, set()),
}


class Device(Table):
    driver: str
    port: str

    @field_validator("driver")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name not in driver_names():
            raise ValueError(f'there is no driver "{name}". {nearest(name, driver_names())}')
        return name

    def build(self, port: Port | None = None, clock: Clock | None = None) -> Driver:
        """Its driver, not yet connected."""
        return find_driver(self.driver)(port or self.port, clock=clock)


class Site(Table):
    kind: Kind
    device: str
    lines: Lines
    delay: Delay
    max_current: Current = 0.0

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        check_keys_of_kind(self, self.kind, _KEYS_OF_KIND)
        if self.kind != "touch" and len(self.lines) != 1:
            raise ValueError("a stimulator is fired by one line")
        return self


class Trigger(Table):
    device: str | None = None
    width: Duration = 0.0
    lines: Lines | None = None
    channel: str | None = None
    mask: Count | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.device and not self.width:
            raise ValueError('say how long a code is held, as in width = "8 ms"')
        return self


class Stream(Table):
    name: str
    source_id: str | None = None
    unit: str | None = None


class Rig(Document):
    devices: dict[Name, Device] = Field(default_factory=dict)
    sites: dict[SiteName, Site] = Field(default_factory=dict)
    trigger: Trigger = Trigger()
    streams: dict[Name, Stream] = Field(default_factory=dict)

    def with_ports(self, ports: dict[str, str]) -> Self:
        devices = {name: device.model_copy(update={"port": ports[name]}) for name, device in self.devices.items()}
        return self.model_copy(update={"devices": devices})

    def code_lines(self) -> tuple[int, ...]:
        """The line that carries each bit of a trigger code, lowest first."""
        if self.trigger.device is None:
            return ()
        count = self.devices[self.trigger.device].build().capabilities.lines
        return self.trigger.lines or tuple(range(1, count + 1))

    def code_mask(self) -> int | None:
        """The bits of the amplifier's trigger channel that carry codes, if the rig tells."""
        if self.trigger.mask or self.trigger.device is None:
            return self.trigger.mask
        taken = {line for site in self.sites.values() if site.device == self.trigger.device for line in site.lines}
        return sum(1 << bit for bit, line in enumerate(self.code_lines()) if line not in taken)

    def check(self) -> None:
        ports: dict[str, str] = {}
        for name, device in self.devices.items():
            if (owner := ports.setdefault(device.port, name)) != name:
                raise self.refusal(
                    f"devices.{name}.port", f"{device.port} is taken by {owner}. List the device once for both roles."
                )
        users = {f"sites.{name}": (site.device, site.lines) for name, site in self.sites.items()}
        if self.trigger.device:
            users["trigger"] = (self.trigger.device, self.trigger.lines or ())
        owners: dict[tuple[str, int], str] = {}
        for key, (name, lines) in users.items():
            if name not in self.devices:
                raise self.refusal(f"{key}.device", f'there is no device "{name}". {nearest(name, self.devices)}')
            count = self.devices[name].build().capabilities.lines
            for line in lines:
                if line > count:
                    raise self.refusal(f"{key}.lines", f"{name} has lines 1 to {count}, and no line {line}.")
                if (owner := owners.setdefault((name, line), key)) != key:
                    raise self.refusal(f"{key}.lines", f"line {line} of {name} is taken by {owner}. Use another.")
