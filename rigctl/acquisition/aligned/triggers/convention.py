"""How a trigger line carries its codes."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...options import TriggerCoding

ANY_CODE = -1  # of a pulse that tells only the time

Ints = NDArray[np.int64]


@dataclass(frozen=True, kw_only=True)
class Convention:
    """By default a line rests at zero, and shows each code for a while."""

    scale: float = 1.0
    mask: int | None = None
    minus_one: Literal["no change", "rest"] | None = None
    rest: int = 0
    coding: TriggerCoding | None = "flipped"  # None if no code can be read
    # An analogue line has a resting value, and the signed height and the code of each kind of pulse.
    ground: float | None = None
    levels: tuple[tuple[float, int], ...] = ()
    codes: frozenset[int] = field(default=frozenset(), compare=False)  # that the line has shown
    note: str | None = field(default=None, compare=False)  # follows the channel's name

    def is_like(self, other: "Convention") -> bool:
        """While a recording grows its levels keep changing a little, which is no reason to read it again."""
        if self.ground is None or other.ground is None or len(self.levels) != len(other.levels):
            return self == other
        slack = 0.15 * min((abs(height) for height, _ in self.levels), default=np.inf)
        pairs = zip(self.levels, other.levels, strict=True)
        return abs(self.ground - other.ground) < slack and all(
            ours[1] == theirs[1] and abs(ours[0] - theirs[0]) < slack for ours, theirs in pairs
        )

    def without_rest(self, states: Ints) -> Ints:
        if self.coding is None:
            return np.zeros_like(states)
        if not self.rest:
            return states
        codes = {"flipped": states ^ self.rest, "added": states - self.rest}.get(self.coding, states)
        return np.where((states == self.rest) | (codes < 0), 0, codes)


def as_codes(values: NDArray[Any], mask: int | None) -> Ints:
    codes = np.rint(np.nan_to_num(values, posinf=0, neginf=0)).astype(np.int64)
    codes = np.where(codes < 0, codes & 0xFFFF, codes)  # line 16 is the sign bit on Neuromag systems
    return np.asarray(codes if mask is None else codes & mask)
