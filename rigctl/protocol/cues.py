"""From a protocol's stimulus to the dose at each site, and on to the pulses that a rig needs for it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from rigctl_drivers.errors import Unsupported
from rigctl_drivers.pulses import Pulse, lines_of

from .protocol import Protocol
from .reading.fields import Kind
from .reading.spelling import nearest
from .reading.units import show_count, show_current, show_percent, show_rate, show_time
from .rig import Drive, Rig
from .thresholds import Thresholds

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
    pulses: int = 1
    period: float = 0.0  # of a train

    @property
    def onsets(self) -> list[float]:
        return [round(number * self.period, 9) for number in range(self.pulses)]

    @property
    def span(self) -> float:
        """From its first pulse to the end of its last."""
        return (self.pulses - 1) * self.period + self.length

    def single(self) -> Self:
        return replace(self, pulses=1, period=0.0)

    def flipped(self) -> Self:
        return replace(self, polarity=-self.polarity)

    def __str__(self) -> str:
        if self.pulses > 1:
            return f"{self.single()}, {self.pulses} pulses at {show_rate(1 / self.period)}"
        if self.kind == "touch":
            return f"{show_count(self.valves, 'valve')} for {show_time(self.length)}"
        if self.kind == "electric":
            return f"{show_current(self.current)} for {show_time(self.length)}"
        return f"{show_percent(self.power)} of output"


@dataclass(frozen=True, kw_only=True)
class Cue:
    """Doses that arrive together, and the code that marks their arrival. Code 0 is none."""

    doses: tuple[Dose, ...] = ()
    code: int = 0
    notice: float = 0.0  # how long before its onset the participant's screen or speaker must know of it


TimedCues = Sequence[tuple[float, Cue]]


def in_trials(steps: Iterable[tuple[float, Cue, int]]) -> list[tuple[float, TimedCues]]:
    """From each step's onset, cue and number, to each trial's onset and its steps counted from that."""
    trials: list[tuple[float, list[tuple[float, Cue]]]] = []
    for onset, cue, number in steps:
        if number == 1 or not trials:
            trials.append((onset, []))
        trials[-1][1].append((round(onset - trials[-1][0], 6), cue))
    return list(trials)


def pulses_by_site(doses: Iterable[Dose]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for dose in doses:
        counts[dose.site] += dose.pulses
    return counts


def pulses_of(steps: TimedCues, rig: Rig) -> dict[str, list[Pulse]]:
    """The pulses of each device, with the steps' times at the skin. Raises `Unsupported`."""
    pulses: defaultdict[str, list[Pulse]] = defaultdict(list)
    for offset, cue in steps:
        for dose in cue.doses:
            first = _dose_pulse(dose, rig)
            pulses[rig.sites[dose.site].device] += (
                replace(first, at=at) for at in firing_times(dose, offset, rig)
            )
        if cue.code and rig.trigger.device:
            pulses[rig.trigger.device].append(Pulse(_code_lines(cue.code, rig), rig.trigger.width, offset))
    return dict(pulses)


def firing_times(dose: Dose, offset: float, rig: Rig) -> list[float]:
    """Rounded, so that edges which are meant to coincide do."""
    return [round(offset + onset - rig.sites[dose.site].delay, 9) or 0.0 for onset in dose.onsets]


def _dose_pulse(dose: Dose, rig: Rig) -> Pulse:
    site = rig.sites[dose.site]
    pulse = Pulse(lines=site.lines, duration=dose.length)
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
    with_code = device.self_clearing and not device.queues and site.device == rig.trigger.device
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


_STAND_IN_CURRENT = 1e-3


class DoseResolver:
    """With `provisional`, a dose whose thresholds are absent gets a stand-in, so the rest is checked."""

    def __init__(
        self, protocol: Protocol, rig: Rig, thresholds: Thresholds | None, provisional: bool
    ) -> None:
        self._protocol, self._rig = protocol, rig
        self._thresholds, self._provisional = thresholds, provisional
        self.notes: list[str] = []
        self.unknown: set[str] = set()  # the stimuli that got a stand-in

    def doses(self, name: str) -> tuple[Dose, ...]:
        return tuple(self._dose(name, site) for site in self._protocol.stimuli[name].sites)

    def _dose(self, name: str, site: str) -> Dose:
        stimulus, rig = self._protocol.stimuli[name], self._rig
        if site not in rig.sites:
            raise self._protocol.refusal(
                f"stimuli.{name}.sites",
                f"{rig.file} has no site {site}. Add it there. {nearest(site, rig.sites)}",
            )
        kind = rig.sites[site].kind
        if kind != stimulus.kind:
            raise self._protocol.refusal(
                f"stimuli.{name}.kind",
                f'this is "{stimulus.kind}", and {rig.file} wires {site} for "{kind}".',
            )
        dose = Dose(site=site, kind=kind)
        if train := stimulus.train:
            dose = replace(dose, pulses=train.pulses, period=train.period)
        if kind == "touch":
            return replace(dose, length=stimulus.duration, valves=stimulus.valves)
        if kind == "tms":
            return replace(dose, power=self._amount(name, site, "power", 1.0))
        current = self._amount(name, site, "current", current_step(rig, site))
        polarity = -1 if stimulus.polarity == "negative" else 1
        return replace(dose, length=stimulus.width, current=current, polarity=polarity)

    def _amount(self, name: str, site: str, key: str, step: float | None) -> float:
        asked: float | dict[str, float] = getattr(self._protocol.stimuli[name], key)
        show = show_percent if key == "power" else show_current
        where = f"stimuli.{name}.{key}"
        if not isinstance(asked, dict):
            if step and not math.isclose(lower := round_down(asked, step), asked):
                raise self._protocol.refusal(
                    where,
                    f"{show(asked)} lies between two steps of the stimulator at {site}. "
                    f"Write {show(lower)} or {show(lower + step)}.",
                )
            return asked
        if self._thresholds is None:
            if not self._provisional:
                raise self._protocol.refusal(
                    where, "this needs the participant's thresholds. Give --thresholds FILE."
                )
            self.unknown.add(name)
            return step or _STAND_IN_CURRENT
        exact = self._thresholds.weighted(site, asked, "_power" if key == "power" else "")
        amount = round_down(exact, step) if step else exact
        if amount <= 0:
            raise self._protocol.refusal(
                where,
                f"the thresholds at {site} make this {show(exact)}, which is no stimulus. Check the weights.",
            )
        if not math.isclose(amount, exact):
            self.notes.append(
                f"{name} at {site}: {show(exact)} is rounded down to {show(amount)}, a whole step."
            )
        return amount


def current_step(rig: Rig, site: str) -> float | None:
    levels = rig.devices[rig.sites[site].device].capabilities.levels
    return levels.step if levels and rig.drive(site) is Drive.CURRENT_SOURCE else rig.sites[site].step


def round_down(value: float, step: float) -> float:
    return round(math.floor(value / step + 1e-9) * step, 12)
