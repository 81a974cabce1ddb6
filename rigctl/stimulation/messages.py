"""All that passes between a session and its stimulation process. Times are on `time.perf_counter`.

Pulses are not among the reports: the session reads them from the account, as a resumed session does.
"""

from dataclasses import dataclass

from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.task import Wait

from .account import TrialLabel

# How long either process waits for a sign of life from the other before it makes the outputs safe.
WATCHDOG = 1.0


@dataclass(frozen=True)
class Beat:
    """Sent by the session, and echoed."""


@dataclass(frozen=True)
class Arm:
    """Allow these doses and no other current or magnetic pulse, until the next run ends."""

    doses: tuple[Dose, ...]


@dataclass(frozen=True)
class Run:
    """Deliver each cue at its onset, counted from as soon as possible after `lead`."""

    cues: tuple[tuple[float, Cue], ...]
    lead: float = 0.0
    labels: tuple[TrialLabel, ...] = ()  # one for each cue, where they are trials of a plan
    wait: Wait | None = None  # then the onsets give only the least time between two trials
    adapted: "Adapted | None" = None
    is_open: bool = False  # then its cues only get the devices ready, and each trial comes as a `Give`


@dataclass(frozen=True)
class Give:
    """One trial of an open run, at `time` or as soon as can be. It is begun, `Refused`, or paused away."""

    steps: tuple[tuple[float, Cue], ...]
    labels: tuple[TrialLabel | None, ...]
    time: float | None


@dataclass(frozen=True)
class Adapted:
    """From the next trial that has not begun, give this stimulus at this current."""

    stimulus: str
    current: float


@dataclass(frozen=True)
class Pause:
    """Finish a single pulse, cut a train or sequence short, and disarm. The run's `Rested` answers it."""


@dataclass(frozen=True)
class Stop:
    """Make everything safe now, and end."""


@dataclass(frozen=True)
class Pressed:
    """The session passes on those of the participant's screen, since a trial may wait for one."""

    key: int
    time: float


Command = Beat | Arm | Run | Give | Adapted | Pressed | Pause | Stop


@dataclass(frozen=True)
class Connected:
    identities: dict[str, str | None]  # of the devices that were opened
    failures: dict[str, str]  # why each of the others was not
    unknown: tuple[str, ...]  # those of them whose handshake failed
    round_trips: dict[str, float]  # of the devices that answer
    priority_cure: str | None  # None with real-time priority


@dataclass(frozen=True)
class Armed:
    pass


@dataclass(frozen=True)
class Opened:
    """The open run takes trials."""


@dataclass(frozen=True)
class Refused:
    why: str


@dataclass(frozen=True)
class Rested:
    """The run is over or paused. All is low and disarmed."""


@dataclass(frozen=True)
class Ended:
    """The last report. `unreached` gives, for each device whose safety is not confirmed, why."""

    fault: str | None
    unreached: dict[str, str]
    by_participant: bool = False  # it is no fault: they pressed their stop button


Report = Beat | Connected | Armed | Opened | Refused | Pressed | Rested | Ended


UNKNOWN_DEVICE = "its handshake failed, and may have gone to another device as pulses"


def alarm_text(unreached: dict[str, str]) -> str:
    causes = "; ".join(f"{name}: {why}" for name, why in unreached.items())
    return (
        "SWITCH OFF THE AIR AND THE STIMULATOR OUTPUT NOW. "
        f"{', '.join(unreached)} could not be made safe ({causes})."
    )
