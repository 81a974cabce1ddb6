"""Reads the triggers off lines whose conventions are known."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .convention import Convention, Ints, as_codes

_STEPS = 2  # how many samples the bits of one code may take to rise
_TO_THE_PEAK = 32  # and an analogue pulse to reach its level
_BURST = 0.025  # seconds: analogue pulses with less between them are one, as from a flickering screen


class RecordedTrigger(NamedTuple):
    sample: int
    code: int


class LineDecoder:
    """Takes a line's samples to the state of its bits. An analogue line is 1 during a pulse."""

    def __init__(self, convention: Convention) -> None:
        self._convention = convention
        self._state = convention.rest

    def __call__(self, values: NDArray[Any]) -> Ints:
        how = self._convention
        if how.ground is not None:
            share = (np.nan_to_num(values) - how.ground) / how.levels[0][0]
            # Between the two thresholds a line keeps its state, so that noise on an edge is one pulse.
            return self._filled((share >= 0.5).astype(np.int64), (share >= 0.5) | (share < 0.25))
        states = as_codes(values * how.scale if how.scale != 1 else values, how.mask)
        if how.minus_one is None:
            return states
        is_known = np.rint(values * how.scale) != -1
        return self._filled(states, is_known) if how.minus_one == "no change" else states * is_known

    def _filled(self, states: Ints, is_known: NDArray[np.bool_]) -> Ints:
        latest = np.maximum.accumulate(np.where(is_known, np.arange(1, len(states) + 1), 0))
        filled = np.append(self._state, states)[latest]
        self._state = int(filled[-1])
        return np.asarray(filled)


class TriggerDetector:
    """A trigger is a change that raises a line. Its time is the first edge, and its code the plateau."""

    def __init__(self, conventions: Sequence[Convention], sfreq: float, mask: int | None = None) -> None:
        """`mask` applies where each line is one bit."""
        self._conventions, self._mask = conventions, mask
        self._decoders = [LineDecoder(convention) for convention in conventions]
        self._only = conventions[0] if len(conventions) == 1 else Convention()
        self._seen = 0
        self._last: int | None = None
        self._rising: RecordedTrigger | None = None
        self._last_step = 0
        self._peak = 0.0
        self._burst, self._fell_at = _BURST * sfreq, -math.inf

    @property
    def settled(self) -> int:
        """Every trigger before this sample has been returned."""
        return self._rising.sample if self._rising else self._seen

    def states(self, values: NDArray[Any]) -> Ints:
        """Of the bits, as they are at the amplifier. `values` is (time, line)."""
        lines = [decode(line) for decode, line in zip(self._decoders, values.T, strict=True)]
        if len(lines) == 1:
            return lines[0]
        bits = (how.without_rest(line) != 0 for how, line in zip(self._conventions, lines, strict=True))
        return as_codes(np.dot(2 ** np.arange(len(lines)), list(bits)), self._mask)

    def feed(self, values: NDArray[Any]) -> list[RecordedTrigger]:
        if not len(values):
            return []
        codes = self._only.without_rest(self.states(values))
        before = np.concatenate([[codes[0] if self._last is None else self._last], codes[:-1]])
        changes = np.flatnonzero(codes != before).tolist()
        if self._only.ground is None:
            found = self._edges(changes, before, codes)
        else:
            found = self._pulses(changes, codes, values[:, 0] - self._only.ground)
        self._seen, self._last = self._seen + len(codes), int(codes[-1])
        return found + self.finish() if self._seen > self._last_step + 1 else found

    def finish(self) -> list[RecordedTrigger]:
        rising, self._rising = self._rising, None
        if rising and self._only.levels:
            _, code = min(self._only.levels, key=lambda level: abs(abs(level[0]) - self._peak))
            rising = rising._replace(code=code)
        return [rising] if rising and rising.code else []

    def _edges(self, changes: list[int], before: Ints, codes: Ints) -> list[RecordedTrigger]:
        found, is_held = [], self._only.coding == "held"
        for index in changes:
            sample, old, new, rising = self._seen + index, int(before[index]), int(codes[index]), self._rising
            is_next_step = rising and sample == self._last_step + 1 and sample - rising.sample <= _STEPS
            if rising and is_next_step and (is_held or new & old == old):
                self._rising, self._last_step = RecordedTrigger(rising.sample, new), sample
                continue
            found += self.finish()
            if new & ~old or is_held:
                self._rising, self._last_step = RecordedTrigger(sample, new), sample
        return found

    def _pulses(self, changes: list[int], is_high: Ints, heights: NDArray[Any]) -> list[RecordedTrigger]:
        """An analogue pulse has the code of the level that is nearest to its peak."""
        found = []
        for number, (start, stop) in enumerate(itertools.pairwise([0, *changes, len(is_high)])):
            if number:
                found += self.finish()
                if not is_high[start]:
                    self._fell_at = self._seen + start
                elif self._seen + start - self._fell_at > self._burst:
                    self._rising, self._peak = RecordedTrigger(self._seen + start, 1), 0.0
                    self._last_step = self._seen + start + _TO_THE_PEAK
            if self._rising:
                rise = heights[start : max(min(stop, self._last_step - self._seen), start)]
                self._peak = float(np.abs(np.nan_to_num(rise)).max(initial=self._peak))
        return found
