"""How a response depends on its context: recovery, a change, an omission, a report, and the rhythms.

The tabled responses are those at a block's own pace, so only what is closer than that is weakened.
docs/virtual-participant.md says which numbers are published.
"""

import math
from dataclasses import dataclass

from .person import Sensation
from .transients import Waveform

# By region: the share that a stimulus takes from the next at once, and the seconds in which that wears off.
RECOVERY = {
    "SI": (0.8, 0.25),
    "area 1": (0.8, 0.25),
    "P22": (0.8, 0.25),
    "SII": (1.0, 1.0),
    "PPC": (1.0, 1.0),
}
# Further responses of SII, in (ms, nAm).
MISMATCH = Waveform((100, 0), (155, -40), (230, 0))
OMISSION = Waveform((80, 0), (135, 40), (230, 0))
REPORTED = Waveform((90, 0), (140, 40), (250, 0))
REPEATS_FOR_A_MISMATCH = 2
# The share by which the amplitude of each rhythm changes in the hemisphere opposite to the stimulus.
MU = Waveform((100, 0), (300, -0.6), (500, -0.5), (1000, 0))
BETA = Waveform((100, 0), (250, -0.4), (400, 0), (700, 1.5), (1000, 1.0), (1700, 0))
IPSILATERAL_SHARE = 0.4
_RHYTHMS_RECOVER = 2.0  # seconds between trials, below which they never return to rest
_WITHIN_A_TRIAL = 0.9  # of the block's shortest interval
_OVERDUE = 0.04
_TO_EXPECT = 3  # trials


@dataclass(frozen=True)
class Situation:
    """What the participant has learnt of a block."""

    interval: tuple[float, float] = (0.0, 0.0)
    roves: bool = False
    asks: bool = False


class Context:
    """Told of each sensation once, in order."""

    def __init__(self, situation: Situation) -> None:
        self._situation = situation
        self._times: dict[str, float] = {}  # of the last on each side
        self._gaps: dict[Sensation, float] = {}
        self._last: Sensation | None = None
        self._repeats = self._trials = 0
        self._trial: Sensation | None = None  # the one that began the latest
        self._was_missed = False

    def note(self, sensation: Sensation) -> None:
        pace = _WITHIN_A_TRIAL * self._situation.interval[0]
        if 0 < (gap := sensation.time - self._times.get(sensation.side, -math.inf)) < pace:
            self._gaps[sensation] = gap
        self._times[sensation.side] = sensation.time
        if self._trial is None or sensation.time - self._trial.time >= pace:
            self._trial, self._was_missed, self._trials = sensation, False, self._trials + 1
            self._gaps = {own: gap for own, gap in self._gaps.items() if own is sensation}

    def recovery(self, sensation: Sensation, region: str) -> float:
        if sensation not in self._gaps or region not in RECOVERY:
            return 1.0
        depth, tau = RECOVERY[region]
        return 1 - depth * math.exp(-self._gaps[sensation] / tau)

    def is_a_change(self, sensation: Sensation) -> bool:
        """Touch in a plain oddball has no mismatch, as the study behind its waveforms found none."""
        last, self._last, repeats = self._last, sensation, self._repeats
        is_same = last and (last.site, abs(last.strength)) == (sensation.site, abs(sensation.strength))
        self._repeats = repeats + 1 if is_same else 1
        situation = self._situation
        is_followed = situation.roves or (
            sensation.kind == "electric" and situation.interval[0] and not situation.asks
        )
        return bool(is_followed and not is_same and repeats >= REPEATS_FOR_A_MISMATCH)

    def stirs_the_rhythms(self, sensation: Sensation) -> bool:
        return (
            sensation is self._trial
            and sensation.kind != "tms"
            and self._situation.interval[0] >= _RHYTHMS_RECOVER
        )

    def missed(self, now: float) -> Sensation | None:
        """The stimulus that a steady beat led one to expect by now, and that has not come. Told once."""
        (shortest, longest), trial = self._situation.interval, self._trial
        if not (trial and trial.kind != "tms" and shortest == longest > 0 and self._trials >= _TO_EXPECT):
            return None
        if self._was_missed or self._situation.asks or now < trial.time + longest + _OVERDUE:
            return None
        self._was_missed = True
        return Sensation(trial.time + longest, trial.site, trial.kind, trial.strength)
