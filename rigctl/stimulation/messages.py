"""All that passes between a session and its stimulation process. Times are on `time.perf_counter`."""

from dataclasses import dataclass

from rigctl.protocol.cues import Cue, Dose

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


@dataclass(frozen=True)
class Pause:
    """Finish a trial that has begun, start no other, and disarm. The run's `Rested` answers it."""


@dataclass(frozen=True)
class Stop:
    """Make everything safe now, and end."""


Command = Beat | Arm | Run | Pause | Stop


@dataclass(frozen=True)
class Connected:
    identities: dict[str, str | None]
    round_trips: dict[str, float]  # of the devices that answer
    priority_cure: str | None  # None with real-time priority


@dataclass(frozen=True)
class Armed:
    pass


@dataclass(frozen=True)
class Begun:
    """The next cue of the run has started to go out."""

    planned: float


@dataclass(frozen=True)
class Delivered:
    planned: float  # both at the skin
    sent: float
    slip: float  # the most that a later write of the trial lagged behind its first


@dataclass(frozen=True)
class Pressed:
    key: int
    time: float


@dataclass(frozen=True)
class Rested:
    """The run is over or paused. All is low and disarmed."""


@dataclass(frozen=True)
class Ended:
    """The last report. `unreached` gives, for each device whose safety is not confirmed, why."""

    fault: str | None
    unreached: dict[str, str]
    doubt: bool = False  # the fault may concern the last trial delivered


Report = Beat | Connected | Armed | Begun | Delivered | Pressed | Rested | Ended


def alarm_text(unreached: dict[str, str]) -> str:
    causes = "; ".join(f"{name}: {why}" for name, why in unreached.items())
    return (
        "SWITCH OFF THE AIR AND THE STIMULATOR OUTPUT NOW. "
        f"{', '.join(unreached)} could not be made safe ({causes})."
    )
