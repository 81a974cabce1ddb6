"""The last guard. Every pulse passes it, whoever asked for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from rigctl.protocol.cues import Cue, Dose, TimedCues
from rigctl.protocol.limits import Given, Ledger, OverLimit
from rigctl.protocol.rig import Drive, Rig

_BETWEEN_LOOKS = 500  # pulses; a long block takes most of a second to review


class Guard:
    def __init__(self, rig: Rig, given: Given) -> None:
        self._rig = rig
        self._ledger = Ledger(rig, given)
        self._armed: dict[str, Dose] = {}

    @property
    def armed(self) -> bool:
        return bool(self._armed)

    def arm(self, dose: Dose) -> None:
        if dose.kind == "tms":  # arming charges the unit to this power
            self._ledger.check(Cue(doses=(dose,)))
        self._armed[dose.site] = dose

    def disarm(self) -> None:
        self._armed.clear()

    def review(self, trials: Sequence[tuple[float, TimedCues]], meanwhile: Callable[[], None]) -> None:
        """Refuse a run before its first pulse if any of it would be refused."""
        ledger, cues = self._ledger.copy(), {cue for _, steps in trials for _, cue in steps}
        start, unlooked = ledger.recovered_at(cues), 0
        for onset, steps in trials:
            ledger.admit(steps, start + onset)
            unlooked += 1 + sum(dose.pulses for _, cue in steps for dose in cue.doses)
            if unlooked >= _BETWEEN_LOOKS:
                unlooked = 0
                meanwhile()
        for cue in cues:
            self._require_armed(cue)

    def foresee(self, steps: TimedCues, time: float) -> None:
        """Raises as `admit` would, and counts nothing."""
        for _, cue in steps:
            self._require_armed(cue)
        self._ledger.copy().admit(steps, time)

    def recovered_at(self, cues: Sequence[Cue]) -> float:
        return self._ledger.recovered_at(cues)

    def rested_at(self, steps: TimedCues) -> float:
        return max(self._ledger.rested_at([cue]) - offset for offset, cue in steps)

    def admit(self, steps: TimedCues, time: float) -> None:
        for _, cue in steps:
            self._require_armed(cue)
        self._ledger.admit(steps, time)

    def postpone(self, cue: Cue, time: float) -> None:
        """The cue went out later than it was admitted for, so the rest after it counts from then."""
        self._ledger.redate(cue, time)

    def _require_armed(self, cue: Cue) -> None:
        for dose in cue.doses:
            if dose.kind == "touch":
                continue
            armed = self._armed.get(dose.site)
            if armed is None:
                raise OverLimit("sites", f"the stimulator at {dose.site} is not armed.")
            if self._rig.drive(dose.site) in (Drive.DS5, Drive.CURRENT_SOURCE):
                is_covered = dose.current <= armed.current and dose.length <= armed.length
            else:
                is_covered = replace(dose, polarity=armed.polarity).single() == armed.single()
            is_no_faster = dose.pulses == 1 or dose.period >= armed.period
            if not (is_covered and dose.pulses <= armed.pulses and is_no_faster):
                raise OverLimit("current", f"{dose.site} was armed for {armed}, not for {dose}.")
