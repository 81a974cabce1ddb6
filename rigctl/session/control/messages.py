"""All that passes between a session and whoever operates it, at a terminal or a window."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import mne

from rigctl.acquisition.options import ReadOptions
from rigctl.pipeline.head import HeadMovement
from rigctl.pipeline.results import Condition, Overview
from rigctl.pipeline.verdict import Verdict, reasons_while_running
from rigctl.storage.alarms import Alarm
from rigctl_analysis.arrays import Array

from .states import Action, Phase


class Question(NamedTuple):
    number: int
    text: str
    typed: bool = False  # it needs a word or a number, not only Enter


class Answer(NamedTuple):
    question: int
    text: str | None  # None if nobody is there to answer
    piped: bool = False  # it was read from a pipe or a file, and nobody need have seen the question


class Edit(NamedTuple):
    """New values for fields of the analysis settings."""

    changes: dict[str, Any]


class Note(NamedTuple):
    text: str


class Draft(NamedTuple):
    """A note as far as it is typed. The log gets it if the session ends first."""

    text: str


OperatorRequest = Action | Answer | Edit | Note | Draft


class BlockProgress(NamedTuple):
    block: str
    block_number: int
    blocks: int
    trial: int
    trials: int
    time_left: float  # of the whole session, breaks aside
    doses: str = ""  # what the block arms its stimulators for


@dataclass(frozen=True, kw_only=True)
class Status:
    title: str
    subject: str | None = None
    simulated: bool = False
    stimulates: bool = True
    phase: Phase = Phase.PREPARING
    progress: BlockProgress | None = None
    question: Question | None = None
    alarms: tuple[Alarm, ...] = ()  # those that are raised now
    onset_errors: tuple[float, ...] = ()  # of the latest trials
    recording: Path | None = None
    reading: ReadOptions | None = None
    info: mne.Info | None = None
    averaged: mne.Info | None = None  # with the derivations
    conditions: dict[str, Condition] = field(default_factory=dict)
    overview: Overview | None = None
    answers: dict[str, Any] | None = None  # in this block, with the keys of behaviour.tsv
    head: HeadMovement | None = None
    earlier_head: Array | None = None  # a position to which the operator wants to bring it

    @property
    def verdict(self) -> Verdict | None:
        """None until there is a trial to judge."""
        reasons = list(reasons_while_running(self.alarms))
        if self.overview and any(condition.presented for condition in self.conditions.values()):
            reasons += self.overview.reasons
        return Verdict.of(reasons) if reasons else None


class Frontend(Protocol):
    """No call may block: the session must go on watching its stimulation."""

    @property
    def present(self) -> bool:
        """Whether a person can answer."""

    def show(self, status: Status) -> None: ...

    def say(self, text: str) -> None: ...

    def requests(self) -> list[OperatorRequest]: ...
