"""The last guard. Every pulse passes it, whoever asked for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.limits import Given, Ledger, OverLimit
from rigctl.protocol.rig import Drive, Rig

_BETWEEN_LOOKS = 500  # cues; a long block takes most of a second to review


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

    def review(self, cues: Sequence[tuple[float, Cue]], meanwhile: Callable[[], None]) -> None:
        """Refuse a run before its first pulse if any of it would be refused."""
        ledger = self._ledger.copy()
        start = ledger.rested_at(cue for _, cue in cues)
        for number, (onset, cue) in enumerate(cues, 1):
            ledger.admit(cue, start + onset)
            if number % _BETWEEN_LOOKS == 0:
                meanwhile()
        for cue in {cue for _, cue in cues}:
            self._require_armed(cue)

    def rested_at(self, cues: Sequence[Cue]) -> float:
        return self._ledger.rested_at(cues)

    def admit(self, cue: Cue, time: float) -> None:
        self._require_armed(cue)
        self._ledger.admit(cue, time)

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
                is_covered = replace(dose, polarity=armed.polarity) == armed
            if not is_covered:
                raise OverLimit("current", f"{dose.site} was armed for {armed}, not for {dose}.")
