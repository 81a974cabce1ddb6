"""Which channels carry the codes, and what they have shown so far."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.spelling import nearest

from ...options import TriggerCoding
from ...vendor_files import DEFAULT_CHANNELS
from .analogue import BLOCK, Floats, analogue_convention, summarise_blocks
from .convention import Convention, Ints, as_codes
from .digital import digital_convention

_MOST_RUNS = 100_000
_RESTLESS = 0.3  # of the samples differ from the one before: no digital line of many values does that


def choose_channels(
    labels: Sequence[str],
    types: Sequence[str],
    named: str | None,
    changing: Callable[[list[int]], list[bool] | None] = lambda _: None,
) -> list[str]:
    """One channel, or one for each bit if several are named, with commas between.

    `changing` tells which of some columns ever change, where that can be known.
    """
    candidates = [label for label, kind in zip(labels, types, strict=True) if kind == "stim"]
    if named:
        names = [named] if named in labels else [name.strip() for name in named.split(",")]
        for name in (name for name in names if name not in labels):
            raise Refusal(f'The recording has no channel "{name}". {nearest(name, candidates or labels)}')
        return names
    defaults = [label for label in DEFAULT_CHANNELS if label in candidates]
    if len(candidates) > 1 and (used := changing([labels.index(label) for label in candidates])):
        active = [label for label, is_used in zip(candidates, used, strict=True) if is_used]
        if not defaults or len(active) == 1:
            candidates = active or candidates[:1]
        defaults = [label for label in defaults if label in active] or defaults[: len(candidates) - 1]
    if len(candidates) > 1 and not defaults:
        raise Refusal(
            f"There are several trigger channels: {', '.join(candidates)}. "
            "Name one, with --trigger-channel or as channel under the rig's [trigger]. "
            "If each is one bit of the code, name them all, with commas between and the lowest bit first."
        )
    return defaults[:1] or candidates


def default_mask(channel: str, largest_code: int) -> int | None:
    """BioSemi's Status has system bits above its 16 inputs, and inputs that idle high when unused."""
    if channel not in ("Status", "Trig1"):
        return None
    return 0xFF if largest_code <= 0xFF else 0xFFFF


class TriggerLines:
    """`wanted` are the protocol's codes. They decide between readings that the samples both allow."""

    def __init__(
        self,
        names: Sequence[str],
        columns: Sequence[int],
        mask: int | None,
        wanted: Collection[int],
        coding: TriggerCoding | None = None,
        *,
        is_ours: bool = False,
    ) -> None:
        self.name, self.columns = ",".join(names), list(columns)
        self.mask = mask or default_mask(self.name, max(wanted, default=0))
        self._wanted, self._coding, self._is_ours = wanted, coding, is_ours
        self.surveys = [LineSurvey() for _ in names]

    def feed(self, values: NDArray[Any]) -> None:
        """As (time, line)."""
        for survey, line in zip(self.surveys, values.T, strict=True):
            survey.feed(line)

    def conventions(self) -> tuple[Convention, ...]:
        mask, wanted = (self.mask, self._wanted) if len(self.surveys) == 1 else (None, ())
        return tuple(
            own.convention(mask, wanted, self._coding, is_ours=self._is_ours) for own in self.surveys
        )

    def codes(self, conventions: Sequence[Convention]) -> frozenset[int]:
        """Those that the lines have shown or, if each is a bit, may have."""
        if len(conventions) == 1:
            return conventions[0].codes
        active = sum(1 << bit for bit, convention in enumerate(conventions) if convention.codes)
        return frozenset(code for code in self._wanted if code & active == code)

    def notes(self, conventions: Sequence[Convention]) -> Iterator[str]:
        if len(conventions) == 1 and conventions[0].note:
            yield f"The trigger channel {self.name} {conventions[0].note}."
        elif len(conventions) > 1 and not any(convention.codes for convention in conventions):
            yield f"None of the trigger channels {self.name} has a pulse."


class LineSurvey:
    """What a line has shown: its first runs of equal values, and the level and extremes of each block."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._values: list[float] = []
        self._seen = self._listed = 0
        self._blocks: list[NDArray[np.float32]] = []
        self._rest = np.empty(0)

    def feed(self, values: NDArray[Any]) -> None:
        values = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
        if room := _MOST_RUNS - len(self._starts):
            changes = np.flatnonzero(np.diff(values, prepend=self._values[-1] if self._values else np.nan))[
                :room
            ]
            self._starts += (self._seen + changes).tolist()
            self._values += values[changes].tolist()
            self._listed = self._starts[-1] + 1 if len(changes) == room else self._seen + len(values)
        self._seen += len(values)
        values = np.concatenate([self._rest, values])
        whole, self._rest = np.split(values, [len(values) - len(values) % BLOCK])
        if len(blocks := whole.reshape(-1, BLOCK)):
            self._blocks.append(summarise_blocks(blocks))

    def first_samples(self, value: int) -> list[int]:
        return [start for start, shown in zip(self._starts, self._values, strict=True) if shown == value]

    def is_counting(self) -> bool:
        counts = [value for value in self._values if value > 0]
        return len(counts) >= 3 and bool((np.diff(counts) == 1).mean() > 0.8)

    def convention(
        self, mask: int | None, wanted: Collection[int], coding: TriggerCoding | None, *, is_ours: bool
    ) -> Convention:
        values, lengths = np.array(self._values), np.diff([*self._starts, self._listed])
        if not len(values):
            return Convention(mask=mask)
        scale = _scale_to_whole_numbers(values, lengths)
        changes = np.count_nonzero(np.diff(as_codes(values, mask))) if scale and mask else len(values) - 1
        is_noisy = changes > max(_RESTLESS * self._listed, 20) and len(np.unique(values)) > 4
        is_resampled = len(np.unique(values)) > 12 + 3 * len(np.unique(np.rint(values * (scale or 1))))
        if scale is None or is_noisy or is_resampled or _flickers(values, lengths):
            if not self._blocks:
                return Convention(coding=None)
            self._blocks = [np.concatenate(self._blocks)]
            return analogue_convention(self._blocks[0].astype(float), wanted, is_ours=is_ours)
        whole = np.rint(values * scale).astype(np.int64)
        found = digital_convention(whole, lengths, mask, wanted, coding, is_ours=is_ours)
        note = f"never changes: it is {values[0]:.10g} throughout" if len(values) == 1 else found.note
        return replace(found, scale=scale, note=note)


def _scale_to_whole_numbers(values: Floats, lengths: Ints) -> float | None:
    """Formats without a type for triggers store codes as microvolts."""
    if len(values) == 1:
        return 1.0
    active = values != values[lengths.argmax()]
    for scale in (1.0, 1e3, 1e6) if np.abs(values).max() < 0.5 else (1.0,):
        whole = np.rint(values * scale)
        is_whole = np.abs(values * scale - whole) < 0.2
        if np.ptp(whole) and np.average(is_whole[active], weights=lengths[active]) > 0.5:
            return scale
    return None


def _flickers(values: Floats, lengths: Ints) -> bool:
    """As the counts of a quiet converter do: to both sides of its rest, or on top of a pulse."""
    rest = values[lengths.argmax()]
    is_near, is_far = np.abs(values - rest) <= 2, np.abs(values - rest) > 50
    on_top = np.count_nonzero(is_far[1:] & is_far[:-1] & (np.abs(np.diff(values)) <= 2))
    both_sides = min(np.count_nonzero(is_near & (side * (values - rest) > 0)) for side in (1, -1))
    return bool(is_far.any() and is_near.sum() > 6 * is_far.sum() and max(on_top, both_sides) >= 5)
