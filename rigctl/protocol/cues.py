"""What one trial does to the body, and the pulses that a rig needs for it."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Self

from rigctl_drivers.errors import Unsupported
from rigctl_drivers.pulses import Pulse, lines_of

from .fields import Kind
from .rig import Drive, Rig
from .units import show_current, show_percent, show_time

_FIRE_PULSE = 0.001


@dataclass(frozen=True, kw_only=True)
class Dose:
    """What one site receives."""

    site: str
    kind: Kind
    length: float = 0.0  # how long the valves are open, or the current flows
    valves: int = 1
    current: float = 0.0
    polarity: int = 1
    power: float = 0.0  # in percent of the stimulator's output

    def flipped(self) -> Self:
        return replace(self, polarity=-self.polarity)

    def __str__(self) -> str:
        if self.kind == "touch":
            return f"{self.valves} valve{'s' * (self.valves > 1)} for {show_time(self.length)}"
        if self.kind == "electric":
            return f"{show_current(self.current)} for {show_time(self.length)}"
        return f"{show_percent(self.power)} of output"


@dataclass(frozen=True, kw_only=True)
class Cue:
    """Doses that arrive together, and the code that marks their arrival. Code 0 is none."""

    doses: tuple[Dose, ...] = ()
    code: int = 0


def pulses_of(cue: Cue, rig: Rig) -> dict[str, list[Pulse]]:
    """The pulses of each device, with time zero at the skin. Raises `Unsupported`."""
    pulses = defaultdict(list)
    for dose in cue.doses:
        pulses[rig.sites[dose.site].device].append(_dose_pulse(dose, rig))
    if cue.code and rig.trigger.device:
        pulses[rig.trigger.device].append(Pulse(lines=_code_lines(cue.code, rig), duration=rig.trigger.width))
    return dict(pulses)


def _dose_pulse(dose: Dose, rig: Rig) -> Pulse:
    site = rig.sites[dose.site]
    pulse = Pulse(lines=site.lines, duration=dose.length, at=-site.delay or 0.0)
    drive = rig.drive(dose.site)
    if drive is Drive.VALVES:
        if dose.valves > len(site.lines):
            raise Unsupported(
                f"it opens {dose.valves} valves, and sites.{dose.site}.lines lists {len(site.lines)}"
            )
        return replace(pulse, lines=site.lines[: dose.valves])
    if drive is Drive.CURRENT_SOURCE:
        return replace(pulse, level=dose.polarity * dose.current)
    if site.ds5:
        ds5 = site.ds5.build()
        ds5.check(dose.current, dose.length)
        return replace(pulse, level=ds5.volts(dose.polarity * dose.current))
    device = rig.devices[site.device].capabilities
    # A device that times its pulses may manage only one width at a time, so the fire pulse takes the code's.
    with_code = device.self_clearing and site.device == rig.trigger.device
    width = rig.trigger.width if with_code else max(_FIRE_PULSE, device.shortest_pulse)
    return replace(pulse, duration=device.fixed_pulse or width)


def _code_lines(code: int, rig: Rig) -> tuple[int, ...]:
    available = rig.code_lines()
    if code >= 1 << len(available):
        raise Unsupported(f"code {code} does not fit on the {len(available)} trigger lines")
    lines = tuple(available[bit - 1] for bit in lines_of(code))
    for line in lines:
        if site := rig.site_on(rig.trigger.device, line):
            raise Unsupported(
                f"code {code} raises line {line} of {rig.trigger.device}, which stimulates {site}"
            )
    if rig.trigger.mask and code & ~rig.trigger.mask:
        raise Unsupported(f"code {code} has bits outside trigger.mask")
    return lines
