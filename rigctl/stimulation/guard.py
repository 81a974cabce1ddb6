"""The last guard. Every pulse passes it, whoever asked for it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.limits import Ledger, OverLimit
from rigctl.protocol.rig import Drive, Rig


class Guard:
    def __init__(self, rig: Rig, given: Mapping[str, int]) -> None:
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

    def review(self, cues: Sequence[tuple[float, Cue]]) -> None:
        """Refuse a run before its first pulse if any of it would be refused."""
        copy.deepcopy(self._ledger, {id(self._rig): self._rig}).admit_all(cues)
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
