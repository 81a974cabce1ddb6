"""Sorts events into the further conditions of a protocol, by their history, position and response."""

from collections.abc import Mapping
from dataclasses import dataclass

from rigctl.protocol.analysis.paradigms import Selection
from rigctl.protocol.protocol import Protocol, split_condition
from rigctl_analysis.averaging import Event

from ..markers import AnswerMarker, SequencePlace


@dataclass(kw_only=True)
class _Trial:
    block: str
    name: str  # of its sequence, or of its one stimulus
    number: int
    repetition: int
    previous: str | None
    key: int | None
    is_last: bool | None = None  # of its run; None until the next trial shows
    is_over: bool = False  # no answer can still come


class Sorter:
    """History counts every trial that was given, whether or not it is averaged."""

    def __init__(self, protocol: Protocol) -> None:
        self.selections: Mapping[str, Selection] = protocol.selections()
        self._asking = {block.name for block in protocol.blocks if block.response}
        self._places: dict[Event, tuple[_Trial, int]] = {}
        self._answers: dict[int | None, str] = {}
        self._trial: _Trial | None = None
        self._earlier: _Trial | None = None

    def add(self, event: Event, place: SequencePlace | None = None) -> None:
        """In the order in which they were given."""
        if not self.selections:
            return
        block, stimulus = split_condition(event.condition)
        if self._trial and self._trial.block != block:
            self.end_block()
        if self._trial is None or place is None or place.step == 1:
            self._begin(block, place.sequence if place else stimulus, event.key)
        assert self._trial
        self._places[event] = self._trial, place.step if place else 1

    def answer(self, marker: AnswerMarker) -> None:
        self._answers[marker.number - 1] = marker.answer

    def end_block(self) -> None:
        for trial in filter(None, (self._earlier, self._trial)):
            trial.is_over = True
        if self._trial:
            self._trial.is_last = True
        self._earlier = self._trial = None

    def conditions_of(self, event: Event) -> list[str] | None:
        """None while that depends on what is still to come."""
        if event not in self._places:
            return []
        verdicts = {name: self._fits(selection, event) for name, selection in self.selections.items()}
        return None if None in verdicts.values() else [name for name, fits in verdicts.items() if fits]

    def _begin(self, block: str, name: str, key: int | None) -> None:
        if self._earlier:  # an answer's marker may follow the next trial's, and no later one
            self._earlier.is_over = True
        if before := self._trial:
            before.is_last = before.name != name
        self._earlier, self._trial = (
            before,
            _Trial(
                block=block,
                name=name,
                number=before.number + 1 if before else 1,
                repetition=before.repetition + 1 if before and before.name == name else 1,
                previous=before.name if before else None,
                key=key,
            ),
        )

    def _fits(self, selection: Selection, event: Event) -> bool | None:
        trial, step = self._places[event]
        names = (
            (selection.block, trial.block),
            (selection.stimulus, split_condition(event.condition)[1]),
            (selection.sequence, trial.name),
            (selection.previous, trial.previous),
        )
        ranges = ((selection.trials, trial.number), (selection.repetition, trial.repetition))
        if (
            any(wanted and own not in wanted for wanted, own in names)
            or any(isinstance(wanted, tuple) and not wanted[0] <= own <= wanted[1] for wanted, own in ranges)
            or selection.step not in (None, step)
        ):
            return False
        if selection.repetition == "last" and not trial.is_last:
            return trial.is_last
        if selection.response and trial.key not in self._answers:
            return False if trial.is_over or trial.block not in self._asking else None
        return not selection.response or self._answers[trial.key] in selection.response
