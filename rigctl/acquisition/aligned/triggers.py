"""Finds the trigger channel, and the codes on it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.spelling import nearest

# Each of these sums up the other trigger channels of its system.
DEFAULT_CHANNELS = ("STI101", "STI 101", "STI 014", "STI014", "UPPT001", "Status")
_STEPS = 2  # how many samples the bits of one code may take to rise


class RecordedTrigger(NamedTuple):
    sample: int
    code: int


def choose_channel(labels: Sequence[str], types: Sequence[str], named: str | None) -> str | None:
    candidates = [label for label, kind in zip(labels, types, strict=True) if kind == "stim"]
    if named:
        if named not in labels:
            raise Refusal(f'The recording has no channel "{named}". {nearest(named, candidates or labels)}')
        return named
    if default := next((label for label in DEFAULT_CHANNELS if label in candidates), None):
        return default
    if len(candidates) > 1:
        raise Refusal(
            f"There are several trigger channels: {', '.join(candidates)}. "
            "Name one, with --trigger-channel or as channel under the rig's [trigger]."
        )
    return candidates[0] if candidates else None


def default_mask(channel: str, largest_code: int) -> int | None:
    """BioSemi's Status has system bits above its 16 inputs, and inputs that idle high when unused."""
    if channel != "Status":
        return None
    return 0xFF if largest_code <= 0xFF else 0xFFFF


def as_codes(values: NDArray[Any], mask: int | None) -> NDArray[np.int64]:
    codes = np.rint(np.nan_to_num(values, posinf=0, neginf=0)).astype(np.int64)
    codes = np.where(codes < 0, codes & 0xFFFF, codes)  # line 16 is the sign bit on Neuromag systems
    return np.asarray(codes if mask is None else codes & mask)


class EdgeDetector:
    """A trigger is a change that raises a line. Its time is the first edge, and its code the plateau."""

    def __init__(self, mask: int | None) -> None:
        self._mask = mask
        self._seen = 0
        self._last: int | None = None
        self._rising: RecordedTrigger | None = None
        self._last_step = 0

    @property
    def settled(self) -> int:
        """Every trigger before this sample has been returned."""
        return self._rising.sample if self._rising else self._seen

    def feed(self, values: NDArray[Any]) -> list[RecordedTrigger]:
        if not len(values):
            return []
        codes = as_codes(values, self._mask)
        before = np.concatenate([[codes[0] if self._last is None else self._last], codes[:-1]])
        found: list[RecordedTrigger] = []
        for index in np.flatnonzero(codes != before).tolist():
            sample, old, new = self._seen + index, int(before[index]), int(codes[index])
            rising = self._rising
            if (
                rising
                and sample == self._last_step + 1
                and sample - rising.sample <= _STEPS
                and new & old == old
            ):
                self._rising, self._last_step = RecordedTrigger(rising.sample, new), sample
                continue
            found += self.finish()
            if new & ~old:
                self._rising, self._last_step = RecordedTrigger(sample, new), sample
        self._seen, self._last = self._seen + len(codes), int(codes[-1])
        return found + self.finish() if self._seen > self._last_step + 1 else found

    def finish(self) -> list[RecordedTrigger]:
        rising, self._rising = self._rising, None
        return [rising] if rising else []
