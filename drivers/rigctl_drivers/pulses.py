"""What a driver is asked for, and what it can do. Times are in seconds; lines count from 1."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .errors import Unsupported


@dataclass(frozen=True, kw_only=True)
class Pulse:
    """These lines go high at `at`, counted from any common zero, for `duration`."""

    lines: tuple[int, ...]
    duration: float
    at: float = 0.0

    @property
    def end(self) -> float:
        # Rounded, so that edges meant to coincide share one write.
        return round(self.at + self.duration, 9)


class Write(NamedTuple):
    at: float
    data: bytes


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    lines: int
    shortest_pulse: float
    fixed_pulse: float | None = None  # the one duration of a box that clears itself

    def check(self, pulse: Pulse) -> None:
        for line in pulse.lines:
            if not 1 <= line <= self.lines:
                raise Unsupported(f"it has lines 1 to {self.lines}, and no line {line}")
        asked = f"{pulse.duration * 1e3:g} ms"
        if self.fixed_pulse and not math.isclose(pulse.duration, self.fixed_pulse):
            raise Unsupported(
                f"it clears itself after {self.fixed_pulse * 1e3:g} ms and cannot give a pulse of {asked}"
            )
        if not pulse.duration >= self.shortest_pulse:
            raise Unsupported(f"its shortest pulse is {self.shortest_pulse * 1e3:g} ms, not {asked}")


def mask_of(lines: Iterable[int]) -> int:
    return sum(1 << (line - 1) for line in set(lines))


def lines_of(mask: int) -> tuple[int, ...]:
    return tuple(bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1)


def levels(pulses: Collection[Pulse]) -> list[tuple[float, int]]:
    """The whole mask at every edge, for a device that holds its lines until told otherwise."""
    edges = sorted({pulse.at for pulse in pulses} | {pulse.end for pulse in pulses})
    return [
        (edge, mask_of(line for pulse in pulses if pulse.at <= edge < pulse.end for line in pulse.lines))
        for edge in edges
    ]


def onsets(pulses: Sequence[Pulse]) -> list[tuple[float, int]]:
    """The mask at every onset, for a device that times one pulse at a time."""
    for first in pulses:
        for second in pulses:
            if first.at < second.at <= first.end:
                raise Unsupported(
                    f"it cannot start a pulse {(second.at - first.at) * 1e3:g} ms into "
                    f"another of {first.duration * 1e3:g} ms"
                )
    starts = sorted({pulse.at for pulse in pulses})
    return [(at, mask_of(line for p in pulses if p.at == at for line in p.lines)) for at in starts]
