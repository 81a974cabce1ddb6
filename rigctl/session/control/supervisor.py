"""The session's one loop.

Whatever the session waits for, it keeps watching the stimulation and the operator.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Sequence

from rigctl.errors import Failure, Refusal, Stopped
from rigctl.protocol.cues import Cue, Dose, pulses_by_site
from rigctl.protocol.limits import Given, Ledger
from rigctl.protocol.task import Wait
from rigctl.stimulation.account import Account, AccountEntry, Begun, Settled, TrialLabel
from rigctl.stimulation.messages import (
    UNKNOWN_DEVICE,
    Adapted,
    Arm,
    Armed,
    Connected,
    Ended,
    Give,
    Pause,
    Pressed,
    Report,
    Rested,
    Run,
    Stop,
    alarm_text,
)
from rigctl.stimulation.process import Stimulation

from .lab import Lab
from .operator_link import OperatorLink
from .states import Action, Phase

_SILENCE = 2.0  # seconds of a wait that need no explanation


class Supervisor:
    """Close it when the account of pulses is no longer needed."""

    def __init__(self, lab: Lab, link: OperatorLink) -> None:
        self.lab, self.link = lab, link
        self.watchers: list[Callable[[], None]] = []  # called at every turn
        self.listeners: list[Callable[[Report | AccountEntry], None]] = []
        self.account: Account | None = None
        self.keeps_account = False  # while it holds something that the session's folder lacks
        self.ended: Ended | None = None
        self.ledger = Ledger(lab.rig)  # of all that the account holds, earlier parts included
        self.has_stimulated = False
        self.taken_back = 0  # how many cues were begun, and cut before their first pulse
        self._stimulation: Stimulation | None = None
        self._latest: dict[type, Report] = {}
        self._untold: deque[Report | AccountEntry] = deque()

    def turn(self) -> None:
        """Raises `Stopped` or `Failure` when the session must end."""
        if self._stimulation:
            self._receive(self._stimulation)
        else:
            self.lab.clock.sleep(self.lab.tick)
        if self.ended and self.ended.by_participant:
            raise Stopped(self.ended.fault)
        if self.ended:
            raise Failure(self.ended.fault or "the stimulation process ended")
        self.link.listen()
        for watch in self.watchers:
            watch()

    def wait(self, until: Callable[[], object], why: str | None = None) -> None:
        """The operator is told `why` if it takes long."""
        explain = self._explanation(why)
        while not until():
            self.turn()
            explain()

    def sleep(self, seconds: float) -> None:
        end = self.lab.clock.now() + seconds
        self.wait(lambda: self.lab.clock.now() >= end)

    def ask(self, text: str, *, typed: bool = False, unless: tuple[Action, ...] = ()) -> str | None:
        return self.link.ask(text, self.turn, typed=typed, unless=unless)

    def ask_person(self, text: str) -> str:
        """For a typed answer that lets a pulse go out. Only in a simulation may it be piped in."""
        return (self.link.ask(text, self.turn, typed=True, personal=not self.lab.simulated) or "").strip()

    def connect(
        self,
        given: Given | None = None,
        on_orphaned: Callable[[Ended], None] | None = None,
        *,
        needs_all: bool = True,
    ) -> Connected:
        """Opens the ports, which delivers nothing if each has the device behind it that the rig says."""
        self.link.guarding = True
        self.ledger = Ledger(self.lab.rig, given)
        self.account = Account.create(self.lab.epoch())
        self._stimulation = self.lab.stimulation(self.account.path, given or Given(), on_orphaned)
        explain = self._explanation("Opening the devices. Some take seconds to start.")
        while Connected not in self._latest and not self.ended:
            self._receive(self._stimulation)
            self.link.listen()
            explain()
        connected = self._latest.get(Connected)
        if not isinstance(connected, Connected):
            self.turn()
        assert isinstance(connected, Connected)
        if connected.failures and needs_all:
            causes = "; ".join(f"{name}: {why.rstrip('.')}" for name, why in connected.failures.items())
            raise Refusal(f"{self.lab.rig.file}, devices: {causes}.")
        return connected

    def arm(self, doses: Sequence[Dose]) -> None:
        """A `run` must follow."""
        self.link.enter(Phase.ARMED)
        if doses:
            self._command(Arm(tuple(doses)), Armed, why="Waiting for the stimulator to be ready.")

    def run(
        self,
        cues: Sequence[tuple[float, Cue]],
        lead: float = 0.0,
        *,
        labels: Sequence[TrialLabel] = (),
        unless: Callable[[], object] = bool,
        wait: Wait | None = None,
        adapted: Adapted | None = None,
        is_open: bool = False,
    ) -> None:
        """Returns with all low and disarmed: at the end, or soon after an action or `unless`."""

        def is_interrupted() -> object:
            return self.link.action or unless()

        self.link.enter(Phase.RUNNING)
        run = Run(()) if is_interrupted() else Run(tuple(cues), lead, tuple(labels), wait, adapted, is_open)
        self._command(run, Rested, is_interrupted)
        if Rested not in self._latest:
            self._command(Pause(), Rested)
        self.link.enter(Phase.DISARMED)

    def pass_on(self, news: Adapted | Give | Pressed) -> None:
        """To the run that is under way."""
        if self._stimulation and not self.ended:
            self._stimulation.send(news)

    def stop(self) -> str | None:
        """Makes all safe and closes the ports. Returns what the operator must do where that failed."""
        if self._stimulation is None:
            return None
        if not self.ended:
            self._stimulation.send(Stop())
        while not self.ended or self._untold:
            # A listener's failure, as on a full disk, must not end the wait.
            with contextlib.suppress(Stopped, Exception):
                self._receive(self._stimulation)
        # A stimulation process that is killed does not report its failed handshakes again.
        connected = self._latest.get(Connected)
        unknown = connected.unknown if isinstance(connected, Connected) else ()
        unreached = dict.fromkeys(unknown, UNKNOWN_DEVICE) | self.ended.unreached
        return alarm_text(unreached) if unreached else None

    def close(self) -> None:
        if self.account:
            self.account.close()
            if not self.keeps_account:
                self.account.remove()

    def tell(self, news: Report | AccountEntry) -> None:
        for listen in self.listeners:
            listen(news)

    def _explanation(self, why: str | None) -> Callable[[], None]:
        untold, due = [why] if why and not self.lab.is_virtual else [], self.lab.clock.now() + _SILENCE

        def explain() -> None:
            if untold and self.lab.clock.now() > due:
                self.link.tell(untold.pop())

        return explain

    def _command(
        self,
        command: Arm | Run | Pause,
        reply: type,
        unless: Callable[[], object] = bool,
        why: str | None = None,
    ) -> None:
        assert self._stimulation
        self._latest.pop(reply, None)
        self._stimulation.send(command)
        self.wait(lambda: reply in self._latest or unless(), why)

    def _receive(self, stimulation: Stimulation) -> None:
        assert self.account
        if not self.ended:
            reports = stimulation.receive(self.lab.tick)
            # State first, so that a listener that raises cannot hide the end.
            for report in reports:
                self._latest[type(report)] = report
                if isinstance(report, Ended):
                    self.ended = report
            # Read second and told first, the account holds all that came before those reports.
            entries = self.account.news(has_ended=self.ended is not None)
            for begun in (entry for entry in entries if isinstance(entry, Begun)):
                self.has_stimulated = True
                self.ledger.given.update(pulses_by_site(begun.doses))
            self.taken_back += sum(isinstance(entry, Settled) and entry.pulses == 0 for entry in entries)
            self._untold += (*entries, *reports)
        while self._untold:
            self.tell(self._untold.popleft())
