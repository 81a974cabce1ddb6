"""Every limit on what a participant receives. The plan passes it first, and then each pulse."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rigctl_drivers.pulses import LineLimit, Pulse

from .cues import Cue, Dose, TimedCues, pulses_by_site
from .reading.units import show_charge, show_rate
from .rig import CEILINGS, FASTEST_BURST, MOST_CHARGE_A_SECOND, SHOW_LIMIT, Rig, side_of

_ROUNDING = 1 + 1e-7  # of times on a clock that has run for weeks
_CURES = {
    "interval": "Lengthen the interval",
    "train": "Lower the train's rate",
    "after": "Lengthen the delay",
}
_AT_ONCE = 0.001  # after a pulse's end, in which one at another site counts as simultaneous
_Charges = tuple[tuple[float, float], ...]  # when, and how much


class OverLimit(Exception):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key  # the key of a stimulus or block that would cure it


class LastPulse(NamedTuple):
    time: float  # of a train's last
    dose: Dose
    in_burst: int = 1  # how many pulses, itself included, have come closer than the site's rate


@dataclass(frozen=True)
class Given:
    """What a session had given before it was resumed, by site. Times are on the ledger's clock."""

    pulses: Mapping[str, int] = field(default_factory=dict)
    last: Mapping[str, LastPulse] = field(default_factory=dict)


def _sharing(rig: Rig, stimulator_of: Callable[[str], str]) -> dict[str, list[str]]:
    """For each site, all the sites of its stimulator."""
    keys = {name: (site.kind, stimulator_of(name)) for name, site in rig.sites.items()}
    return {name: [other for other in keys if keys[other] == key] for name, key in keys.items()}


def line_limits(rig: Rig, device: str, pulses: Iterable[Pulse]) -> dict[int, LineLimit]:
    """For a device that guards its own lines during a run of these. Sites on one line get the laxest rate."""
    longest: dict[int, float] = {}
    for pulse in pulses:
        longest |= {line: max(longest.get(line, 0.0), pulse.duration) for line in pulse.lines}
    limits = {}
    for line, length in longest.items():
        sites = [site for site in rig.sites.values() if site.device == device and line in site.lines]
        bursts = [site.max_burst for site in sites if site.max_burst]
        limits[line] = LineLimit(
            length,
            min((1 / site.limit("max_rate") for site in sites), default=0.0),
            min((1 / burst.rate for burst in bursts), default=0.0),
            max((burst.pulses for burst in bursts), default=0),
        )
    return limits


class Ledger:
    """Keeps count of one session's pulses, those of trains too, and refuses the one that would pass a limit.

    A site is held to its own limits. A stimulator that serves several sites is held to rigctl's ceiling on
    their pulses together, and sites that take turns on one output share its rest too.
    """

    def __init__(self, rig: Rig, given: Given | None = None) -> None:
        self._rig = rig
        self.given = Counter(given.pulses if given else {})
        self._last = dict(given.last if given else {})
        self._charges: dict[str, _Charges] = {}  # of the last second, by stimulator
        self._same_output = _sharing(rig, rig.stimulator_of)
        self._same_source = _sharing(rig, rig.source_of)

    def copy(self) -> "Ledger":
        other = Ledger(self._rig, Given(self.given, self._last))
        other._charges = dict(self._charges)
        return other

    def admit(self, steps: TimedCues, time: float) -> None:
        """Count a trial as given at `time`, or raise `OverLimit` and count nothing."""
        given, last, charges = self.given.copy(), dict(self._last), dict(self._charges)
        begun: dict[str, LastPulse] = {}  # by stimulator, in this trial
        for offset, cue in steps:
            self.check(cue)
            for dose in cue.doses:
                given[dose.site] += dose.pulses
                self._require_count(dose, given)
                self._require_apart(dose, time + offset, begun.values())
                stimulator = self._rig.stimulator_of(dose.site)
                for number, onset in enumerate(dose.onsets):
                    cure = "train" if number else "after" if stimulator in begun else "interval"
                    at = time + offset + onset
                    places = [
                        self._require_rest(dose, one, at, cure) for one in self._latest(dose.site, last)
                    ]
                    last[dose.site] = LastPulse(at, dose, max(places, default=1))
                begun[stimulator] = last[dose.site]
                is_compound = len(steps) > 1 or dose.pulses > 1
                if dose.kind == "electric" and (is_compound or self._may_burst(dose.site)):
                    source = self._rig.source_of(dose.site)
                    charges[source] = self._with_charge(dose, time + offset, charges.get(source, ()))
        self.given, self._last, self._charges = given, last, charges

    def lack_of_room(self, cues: Iterable[Cue]) -> str | None:
        """Why these could not all be given, however slowly."""
        doses = [dose for cue in cues for dose in cue.doses]
        given = self.given + pulses_by_site(doses)
        try:
            for dose in {dose.site: dose for dose in doses}.values():
                self._require_count(dose, given)
        except OverLimit as error:
            return str(error).partition(". Lower the")[0] + "."
        return None

    def redate(self, cue: Cue, time: float) -> None:
        self._last.update({dose.site: LastPulse(time + dose.onsets[-1], dose) for dose in cue.doses})

    def admit_all(self, trials: Sequence[tuple[float, TimedCues]]) -> None:
        """Admit trials at their onsets, starting as soon as the earlier ones allow."""
        start = self.recovered_at(cue for _, steps in trials for _, cue in steps)
        for onset, steps in trials:
            self.admit(steps, start + onset)

    def recovered_at(self, cues: Iterable[Cue]) -> float:
        """When a run of these may begin: rested, and with no charge of an earlier run in its first second."""
        cues = set(cues)
        bursting = {
            dose.site
            for cue in cues
            for dose in cue.doses
            if self._may_burst(dose.site) or self._rig.source_of(dose.site) in self._charges
        }
        ends = (self._last[n].time for site in bursting for n in self._same_source[site] if n in self._last)
        return max([self.rested_at(cues), *(end + 1 for end in ends)])

    def rested_at(self, cues: Iterable[Cue]) -> float:
        """The first time at which the rates and duties allow all of these, and no burst goes on."""
        times = [0.0]
        for name in {dose.site for cue in cues for dose in cue.doses}:
            site = self._rig.sites[name]
            for then, dose, _ in self._latest(name, self._last):
                times.append(then + 1 / site.limit("max_rate"))
                if site.kind == "touch":
                    times.append(then + 100 * dose.length / site.limit("max_duty"))
        return max(times)

    def check(self, cue: Cue) -> None:
        """The limits that do not depend on what came before."""
        for dose in cue.doses:
            if dose.kind != self._rig.sites[dose.site].kind:
                raise OverLimit("kind", f"{dose.site} is wired for another kind of stimulus.")
            if dose.kind == "touch":
                self._require(dose, "max_open", dose.length, "duration")
            elif dose.kind == "electric":
                self._require(dose, "max_current", dose.current, "current")
                self._require(dose, "max_width", dose.length, "width")
                self._require(dose, "max_charge", dose.current * dose.length, "width")
            else:
                self._require(dose, "max_power", dose.power, "power")
        electric = [dose.site for dose in cue.doses if dose.kind == "electric"]
        for first, second in itertools.combinations(electric, 2):
            self._require_isolation(first, second)

    def _require_rest(self, dose: Dose, before: LastPulse, time: float, cure: str) -> int:
        """Returns the pulse's place in its burst."""
        site = self._rig.sites[dose.site]
        rate = 1 / (time - before.time) if time > before.time else math.inf
        is_burst = dose.kind == "electric" and rate > site.limit("max_rate") * _ROUNDING
        # A burst stays within its trial, so that the interval always gives the site its rest.
        if not is_burst or cure == "interval" or rate > FASTEST_BURST * _ROUNDING:
            self._require(dose, "max_rate", rate, cure)
            if dose.kind == "touch":
                self._require(dose, "max_duty", 100 * before.dose.length * rate, cure)
            return 1
        if site.max_burst is None:
            raise OverLimit(
                cure,
                f"{show_rate(rate)} is above the {show_rate(site.limit('max_rate'))} that is allowed at "
                f"{dose.site}. {_CURES[cure]}; or, if your lab allows bursts there, state them under "
                f'sites.{dose.site}, as in max_burst = {{ rate = "100 Hz", pulses = 10 }}.',
            )
        if rate > site.max_burst.rate * _ROUNDING or before.in_burst >= site.max_burst.pulses:
            raise OverLimit(
                cure,
                f"a burst of {max(dose.pulses, before.in_burst + 1)} pulses at {show_rate(rate)} is above "
                f"the {site.max_burst.pulses} at {show_rate(site.max_burst.rate)} that {self._rig.file} "
                f"allows at {dose.site}. Shorten or slow it, or raise sites.{dose.site}.max_burst.",
            )
        return before.in_burst + 1

    def _with_charge(self, dose: Dose, time: float, earlier: _Charges) -> _Charges:
        """Raises `OverLimit` if any second would carry too much."""
        own = ((time + onset, dose.current * dose.length) for onset in dose.onsets)
        pulses, first, total = sorted((*earlier, *own)), 0, 0.0
        for at, charge in pulses:
            total += charge
            while (at - pulses[first][0]) * _ROUNDING**10 >= 1:
                first, total = first + 1, total - pulses[first][1]
            if total > MOST_CHARGE_A_SECOND * _ROUNDING:
                raise OverLimit(
                    "current",
                    f"{show_charge(total)} within a second is above the "
                    f"{show_charge(MOST_CHARGE_A_SECOND)} that rigctl allows at {dose.site}. "
                    "Lower the current, the width or the number of pulses.",
                )
        return tuple(pulse for pulse in pulses if pulse[0] > time - 1)

    def _may_burst(self, site: str) -> bool:
        return any(self._rig.sites[name].max_burst for name in self._same_source[site])

    def _latest(self, site: str, last: Mapping[str, LastPulse]) -> list[LastPulse]:
        return [last[name] for name in self._same_output[site] if name in last]

    def _require_count(self, dose: Dose, given: Counter[str]) -> None:
        self._require(dose, "max_pulses", given[dose.site], "trials")
        sites, ceiling = self._same_source[dose.site], CEILINGS[dose.kind]["max_pulses"]
        if (total := sum(given[name] for name in sites)) > ceiling:
            raise OverLimit(
                "trials",
                f"{total} pulses is above the {ceiling} pulses that rigctl allows from one stimulator, and "
                f"{self._rig.source_of(dose.site)} serves {' and '.join(sites)}. Lower the trials.",
            )

    def _require(self, dose: Dose, key: str, value: float, cure: str) -> None:
        site = self._rig.sites[dose.site]
        # Written so that a negative or undefined value fails too.
        if 0 <= value <= site.limit(key) * _ROUNDING:
            return
        show = SHOW_LIMIT[key]
        is_own = site.limit(key) < CEILINGS[site.kind][key]
        can_rise = is_own and value <= CEILINGS[site.kind][key]
        change = _CURES.get(cure, f"Lower the {cure}")
        amount = f"a duty of {show(value)}" if key == "max_duty" else show(value)
        if can_rise:
            change += f", or raise sites.{dose.site}.{key}"
        raise OverLimit(
            cure,
            f"{amount} is above the {show(site.limit(key))} that "
            f"{self._rig.file if is_own else 'rigctl'} allows at {dose.site}. {change}.",
        )

    def _require_apart(self, dose: Dose, time: float, earlier: Iterable[LastPulse]) -> None:
        """A pulse that comes during another site's train counts as one with it.

        So does one on another clock than the other's, since a stall would move only one of them.
        """
        for then, other, _ in earlier if dose.kind == "electric" else ():
            if other.kind == "electric" and (
                time < then + other.length + _AT_ONCE or self._have_two_clocks(other.site, dose.site)
            ):
                self._require_isolation(other.site, dose.site)

    def _have_two_clocks(self, *sites: str) -> bool:
        devices = {self._rig.sites[site].device for site in sites}
        return len(devices) > 1 and any(self._rig.devices[name].capabilities.queues for name in devices)

    def _require_isolation(self, first: str, second: str) -> None:
        sites = self._rig.sites
        declared = second in sites[first].isolated_from or first in sites[second].isolated_from
        if side_of(first) != side_of(second) and not declared:
            raise OverLimit(
                "sites",
                f"current at {first} and {second} at once could cross the chest. "
                "If the two outputs are isolated "
                f'from each other, declare it with isolated_from = ["{second}"] under sites.{first}.',
            )
