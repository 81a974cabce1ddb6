"""Every limit on what a participant receives. The plan passes it first, and then each pulse."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .cues import Cue, Dose
from .rig import CEILINGS, SHOW_LIMIT, Rig, side_of

_ROUNDING = 1 + 1e-7  # of times on a clock that has run for weeks


class OverLimit(Exception):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key  # the key of a stimulus or block that would cure it


class LastPulse(NamedTuple):
    time: float
    dose: Dose


@dataclass(frozen=True)
class Given:
    """What a session had given before it was resumed, by site. Times are on the ledger's clock."""

    pulses: Mapping[str, int] = field(default_factory=dict)
    last: Mapping[str, LastPulse] = field(default_factory=dict)


def _sharing(rig: Rig, stimulator_of: Callable[[str], str]) -> dict[str, list[str]]:
    """For each site, all the sites of its stimulator."""
    keys = {name: (site.kind, stimulator_of(name)) for name, site in rig.sites.items()}
    return {name: [other for other in keys if keys[other] == key] for name, key in keys.items()}


class Ledger:
    """Keeps count of one session's single pulses, and refuses the one that would pass a limit.

    A site is held to its own limits. A stimulator that serves several sites is held to rigctl's ceiling on
    their pulses together, and sites that take turns on one output share its rest too.
    """

    def __init__(self, rig: Rig, given: Given | None = None) -> None:
        self._rig = rig
        self.given = Counter(given.pulses if given else {})
        self._last = dict(given.last if given else {})
        self._same_output = _sharing(rig, rig.stimulator_of)
        self._same_source = _sharing(rig, rig.source_of)

    def copy(self) -> "Ledger":
        return Ledger(self._rig, Given(self.given, self._last))

    def admit(self, cue: Cue, time: float) -> None:
        """Count `cue` as given at `time`, or raise `OverLimit` and count nothing."""
        self.check(cue)
        given, last = self.given.copy(), dict(self._last)
        for dose in cue.doses:
            given[dose.site] += 1
            self._require_count(dose, given)
            for before in self._latest(dose.site, last):
                rate = 1 / (time - before.time) if time > before.time else math.inf
                self._require(dose, "max_rate", rate, "interval")
                if dose.kind == "touch":
                    self._require(dose, "max_duty", 100 * before.dose.length * rate, "interval")
            last[dose.site] = LastPulse(time, dose)
        self.given, self._last = given, last

    def lack_of_room(self, cues: Iterable[Cue]) -> str | None:
        """Why these could not all be given, however slowly."""
        doses = [dose for cue in cues for dose in cue.doses]
        given = self.given + Counter(dose.site for dose in doses)
        try:
            for dose in {dose.site: dose for dose in doses}.values():
                self._require_count(dose, given)
        except OverLimit as error:
            return str(error).partition(". Lower the")[0] + "."
        return None

    def redate(self, cue: Cue, time: float) -> None:
        self._last.update({dose.site: LastPulse(time, dose) for dose in cue.doses})

    def admit_all(self, cues: Sequence[tuple[float, Cue]]) -> None:
        """Admit cues at their onsets, starting as soon as the earlier ones allow."""
        start = self.rested_at(cue for _, cue in cues)
        for onset, cue in cues:
            self.admit(cue, start + onset)

    def rested_at(self, cues: Iterable[Cue]) -> float:
        """The first time at which the rates and duties allow all of these."""
        times = [0.0]
        for name in {dose.site for cue in cues for dose in cue.doses}:
            site = self._rig.sites[name]
            for then, dose in self._latest(name, self._last):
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
        change = "Lengthen the interval" if cure == "interval" else f"Lower the {cure}"
        amount = f"a duty of {show(value)}" if key == "max_duty" else show(value)
        if can_rise:
            change += f", or raise sites.{dose.site}.{key}"
        raise OverLimit(
            cure,
            f"{amount} is above the {show(site.limit(key))} that "
            f"{self._rig.file if is_own else 'rigctl'} allows at {dose.site}. {change}.",
        )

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
