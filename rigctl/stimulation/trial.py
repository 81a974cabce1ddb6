"""One trial's writes as they go out: when each is due, how late it was, and what became of each step."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from rigctl.protocol.cues import Cue, TimedCues, firing_times, pulses_of
from rigctl.protocol.rig import Rig

from .account import Begun, Settled, TrialLabel, TrialStatus
from .outputs import TimedWrite

# A write later than this moves the rest of its trial along, so that pulses keep their lengths and spacing.
_ON_TIME = 0.0005
_MISTIMED = 0.005  # between the writes of one trial; the code then no longer marks the touch
_MISTIMED_IN_A_BURST = 0.002  # its artefacts are interpolated where they were planned
LATE_ANSWER = 0.025  # more than a USB adapter holds one back: the trial is mistimed


class RunningTrial:
    """`zero` is when its first step reaches the skin, and moves if a write is late.

    `writes` are those that the host must time. `edges` are those that a device times, and has not reported.
    """

    def __init__(
        self,
        rig: Rig,
        steps: TimedCues,
        labels: Sequence[TrialLabel | None],
        writes: list[TimedWrite],
        planned: float,
    ) -> None:
        self.steps, self.labels = steps, labels
        self.writes = deque(write for write in writes if not write.is_edge)
        self.edges: dict[str, deque[TimedWrite]] = {}
        for edge in (write for write in writes if write.is_edge):
            self.edges.setdefault(edge.device, deque()).append(edge)
        self.needs_the_host = any(write.device for write in self.writes)
        pulses = (pulse for own in pulses_of(steps, rig).values() for pulse in own)
        self.end = max((pulse.end for pulse in pulses), default=0.0)  # from its zero
        self.planned = self.zero = self.sent = self.answered = planned
        doses = [dose for _, cue in steps for dose in cue.doses]
        self.longest_lead = max((rig.sites[dose.site].delay for dose in doses), default=0.0)
        self.is_compound = len(steps) > 1 or any(dose.pulses > 1 for dose in doses)
        has_burst = any(dose.pulses > 1 and dose.kind == "electric" for dose in doses)
        self._most_slip = _MISTIMED_IN_A_BURST if has_burst else _MISTIMED
        self._firings = [
            [firing_times(dose, offset, rig) for dose in cue.doses] or [[offset]] for offset, cue in steps
        ]
        self._sites = {dose.site: rig.sites[dose.site] for dose in doses}
        self.stalled: dict[TimedWrite, float] = {}  # pulses that were answered late, and when at the latest
        self._zeros: dict[int, float] = {}  # as they were at each step's first pulse
        self._reached = -math.inf  # the place in the trial of the last write
        self.begun = self._fired = self.awaits_press = self.is_queued = self.has_made_an_edge = False
        self._slip = 0.0  # the most that a later write lagged behind the first
        self.wait = 0.0  # the longest that a write was seen to be unanswered

    @property
    def all_at_once(self) -> Cue:
        return Cue(doses=tuple(dose for _, cue in self.steps for dose in cue.doses))

    @property
    def deadline(self) -> float:
        return self.zero + (self.writes[0].at if self.writes else 0.0)

    @property
    def is_out(self) -> bool:
        return not (self.writes or self.edges)

    @property
    def has_pulses_to_come(self) -> bool:
        return any(times[-1] > self._reached for step in self._firings for times in step)

    @property
    def outcome(self) -> TrialStatus:
        """Once every write is answered."""
        return "mistimed" if self._slip > self._most_slip or self.wait > LATE_ANSWER else "delivered"

    def rested_at(self, write: TimedWrite) -> float:
        """A pulse that its device held back must not come closer to this one than the site allows."""
        times = [-math.inf]
        for earlier, answered in self.stalled.items():
            for name, site in self._sites.items():
                if {name, site.device} & earlier.starts & write.starts:
                    gap, rest = write.at - earlier.at, 1 / site.limit("max_rate")
                    in_burst = site.max_burst if gap < rest - 1e-9 else None
                    times.append(answered + min(gap, 1 / in_burst.rate if in_burst else rest))
        return max(times)

    def release(self, planned: float, now: float) -> None:
        """The press has come. One that was heard too late makes the trial mistimed."""
        self.planned, self.awaits_press = planned, False
        self.zero = self.sent = self.answered = max(planned, now - self.writes[0].at)
        self._slip = self.zero - planned

    def keep_its_time(self) -> None:
        """From now on it is mistimed if it comes late, even as a whole."""
        self._fired = True

    def note_queued(self) -> None:
        """Its edges are fixed now, so the host's own writes are judged against them."""
        self._slip = self.zero - self.sent if self._fired else self._slip
        self.is_queued = self._fired = True
        self.sent = self.answered = self.zero

    def note_made(self, next_made: Callable[[str], float | None]) -> None:
        """Takes the devices' reports of its edges."""
        for device, edges in list(self.edges.items()):
            while edges and (time := next_made(device)) is not None:
                at = edges.popleft().at
                self.has_made_an_edge, self._slip = True, max(self._slip, abs(time - at - self.sent))
                self._note_reached(at, time - at)
            if not edges:
                del self.edges[device]

    def note_written(self, moment: float) -> None:
        write = self.writes.popleft()
        if self.is_queued and not write.device:
            return
        zero = moment - write.at
        if zero - self.zero > _ON_TIME:
            self.zero = zero
        if self._fired:
            self._slip = max(self._slip, zero - self.sent)
        elif not write.sets_up:
            self._fired, self.sent = True, zero
        self._note_reached(write.at, zero)

    def _note_reached(self, at: float, zero: float) -> None:
        self._reached = max(self._reached, at)
        for step, firings in enumerate(self._firings):
            if step not in self._zeros and min(times[0] for times in firings) <= at:
                self._zeros[step] = zero

    def beginnings(self) -> Iterator[Begun]:
        for (offset, cue), label in zip(self.steps, self.labels, strict=True):
            yield Begun(planned=self.planned + offset, doses=cue.doses, label=label)

    def settlements(self, status: TrialStatus, arrived: float) -> Iterator[Settled]:
        """`arrived` is the latest that `zero` can have been."""
        for step, (offset, _) in enumerate(self.steps):
            given = max(sum(at <= self._reached for at in times) for times in self._firings[step])
            yield Settled(
                status=status,
                sent=self._zeros.get(step, self.zero) + offset,
                latest=arrived + offset,
                pulses=given if status == "cut" else None,
            )
