"""Every state of a session, what may follow it, and what the operator can do in it.

Stimulators are armed only on the way from ARMING to ARMED, and pulses go out only in RUNNING. No question is
asked in either of those two, so that every stop key is free. Abort is heeded in every state, and SAVING can
follow every state, since anything can end a session.
"""

from enum import Enum, StrEnum
from typing import NamedTuple


class Action(Enum):
    PAUSE = "pause"
    RESUME = "resume"
    SKIP = "skip"
    REPEAT = "repeat"
    ABORT = "abort"


class Phase(StrEnum):
    PREPARING = "preparing"
    WAITING = "waiting"  # for a block to be started
    ARMING = "arming"  # the operator confirms the doses
    ARMED = "armed"
    RUNNING = "running"
    DISARMED = "disarmed"  # after every run of pulses
    PAUSED = "paused"
    RESTING = "resting"  # in a block without stimuli
    SEARCHING = "searching"  # for a threshold
    TESTING = "testing"  # a rig
    WATCHING = "watching"  # while other software stimulates
    SAVING = "saving"


class State(NamedTuple):
    leads_to: set[Phase]
    heeds: set[Action]
    may_ask: bool = True


_P = Phase
_PAUSE, _SKIP, _REPEAT = {Action.PAUSE}, {Action.SKIP}, {Action.REPEAT}

STATES: dict[Phase, State] = {
    _P.PREPARING: State({_P.WAITING, _P.SEARCHING, _P.TESTING, _P.WATCHING, _P.RUNNING}, _PAUSE),
    _P.WAITING: State({_P.ARMING, _P.RESTING, _P.PAUSED}, _PAUSE | _SKIP | _REPEAT),
    _P.ARMING: State({_P.ARMED, _P.PAUSED, _P.WAITING}, _PAUSE | _SKIP),
    _P.ARMED: State({_P.RUNNING}, _PAUSE | _SKIP, may_ask=False),
    _P.RUNNING: State({_P.DISARMED}, _PAUSE | _SKIP | _REPEAT, may_ask=False),
    _P.DISARMED: State({_P.WAITING, _P.ARMING, _P.PAUSED, _P.PREPARING, _P.SEARCHING, _P.TESTING}, _PAUSE),
    _P.PAUSED: State({_P.ARMING, _P.WAITING}, _PAUSE | _SKIP | _REPEAT | {Action.RESUME}),
    _P.RESTING: State({_P.WAITING}, _PAUSE | _SKIP | _REPEAT),
    _P.SEARCHING: State({_P.ARMING}, set()),
    _P.TESTING: State({_P.RUNNING}, set()),
    _P.WATCHING: State(set(), set()),
    _P.SAVING: State(set(), set(), may_ask=False),
}


def require_transition(old: Phase, new: Phase) -> None:
    if new not in (old, Phase.SAVING, *STATES[old].leads_to):
        raise RuntimeError(f"a session cannot go from {old} to {new}")
