"""Pairs each stimulus that rigctl sent with its trigger by time, so that a lost one shifts no label."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from rigctl_analysis.averaging import BadSpan

from ..markers import Legend, TrialMarker
from .triggers.convention import ANY_CODE
from .triggers.detector import RecordedTrigger

NO_TRIGGER, WRONG_CODE = "no trigger", "wrong code"
_WIDEST = 0.3  # seconds between a marker and its trigger
_SHARE = 0.45  # of an interval
_WITHIN_A_SEQUENCE = 0.01  # between a later step and its trigger, beside the lag of the step before
_MARKER_PATIENCE = 3.0  # a marker is written when its trial's last pulse has ended


class Sent(NamedTuple):
    key: int  # its row in events.tsv, from 0
    marker: TrialMarker
    sample: float
    lost: str | None


class Reconciler:
    def __init__(self, legend: Legend, sfreq: float) -> None:
        self._codes, self._sfreq = legend.codes, sfreq
        # Under half an interval, so that no trigger can belong to two stimuli.
        self._reach = min(_WIDEST, _SHARE * legend.shortest_interval or _WIDEST) * sfreq
        self._knows_intervals = bool(legend.shortest_interval)
        self._patience = (_MARKER_PATIENCE + legend.longest_trial) * sfreq
        self._last_shift: float | None = None  # of the last trial onto its trigger
        self._sent: deque[Sent] = deque()
        self._triggers: list[RecordedTrigger] = []
        self._bad_spans: deque[BadSpan] = deque(maxlen=16)
        self.lags: dict[int, float] = {}  # trigger minus marker, in seconds
        self.wrong_codes: Counter[tuple[int, int]] = Counter()  # sent, recorded
        self.extra: Counter[int] = Counter()

    def feed(
        self,
        sent: Sequence[Sent],
        triggers: Sequence[RecordedTrigger],
        bad_spans: Sequence[BadSpan],
        now: float,
    ) -> list[Sent]:
        """The trials that can be decided at sample `now`: at their triggers, or with why they are lost."""
        self._sent += sent
        self._triggers += triggers
        self._bad_spans += bad_spans
        decided = []
        while self._sent and (trial := self._decide(self._sent[0], now)):
            self._sent.popleft()
            decided.append(trial)
        oldest = min(now - self._patience, self._sent[0].sample - self._reach if self._sent else now)
        self.extra.update(trigger.code for trigger in self._triggers if trigger.sample < oldest)
        self._triggers = [trigger for trigger in self._triggers if trigger.sample >= oldest]
        return decided

    def finish(self) -> list[Sent]:
        return self.feed((), (), (), math.inf)

    def undecided_from(self, now: int) -> int:
        return min((trigger.sample for trigger in self._triggers), default=now)

    def _decide(self, trial: Sent, now: float) -> Sent | None:
        place, due, reach = trial.marker.place, trial.sample, self._reach
        # Steps may be closer than a trigger lags its marker. The first takes the earliest, and shows the lag.
        if place and place.step > 1:
            if self._last_shift is None:
                return trial._replace(lost=trial.lost or NO_TRIGGER)
            due, reach = due + self._last_shift, min(reach, _WITHIN_A_SEQUENCE * self._sfreq + 2)
            if not place.is_coded:
                return trial._replace(sample=due)
        elif not self._knows_intervals:
            firsts = (s.sample for s in self._sent if not s.marker.place or s.marker.place.step == 1)
            following = next((sample for sample in firsts if sample > due), math.inf)
            if following == math.inf and now <= due + reach / _SHARE + self._patience:
                return None
            reach = min(reach, _SHARE * (following - due))
        code = self._codes.get(trial.marker.stimulus, 0)
        near = [trigger for trigger in self._triggers if abs(trigger.sample - due) <= reach]
        aim = due - reach if place and place.step == 1 else due
        best = min(near, key=lambda t: (t.code not in (code, ANY_CODE), abs(t.sample - aim)), default=None)
        is_right = best is not None and best.code in (code, ANY_CODE)
        if not is_right and now <= due + reach:
            return None
        if is_right or not place or place.step == 1:
            self._last_shift = best.sample - trial.sample if best and is_right else None
        if best is None:
            in_gap = any(abs(span.start - trial.sample) <= self._reach for span in self._bad_spans)
            return trial._replace(lost=trial.lost or ("gap" if in_gap else NO_TRIGGER))
        self._triggers.remove(best)
        self.lags[trial.key] = (best.sample - trial.sample) / self._sfreq
        if not is_right:
            self.wrong_codes[code, best.code] += 1
        return trial._replace(sample=best.sample, lost=trial.lost or (None if is_right else WRONG_CODE))
