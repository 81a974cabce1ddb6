"""Pulses, what a device can give, and how several fit on one. Times are in seconds; lines count from 1."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

from .errors import Unsupported

# A millionth of a step is the error of floating point, and no difference that a user meant.
_SLACK = 1e-6
# A device that queues is given an edge no sooner and no later than this before it is due.
QUEUE_AHEAD, QUEUE_LEAD = 1.1, 0.015


@dataclass(frozen=True)
class Pulse:
    """These lines go high at `at`, counted from any common zero, for `duration`.

    `level` is signed volts on an analogue output, where None is 5 V, or signed amperes on a current source.
    """

    lines: tuple[int, ...]
    duration: float
    at: float = 0.0
    level: float | None = None

    @property
    def end(self) -> float:
        # Rounded, so that edges meant to coincide share one write.
        return round(self.at + self.duration, 9)


class Write(NamedTuple):
    at: float
    data: bytes


class Press(NamedTuple):
    """A button went down, or came up, at `time` on the driver's clock."""

    key: int
    time: float
    pressed: bool


class LineLimit(NamedTuple):
    """Up to `burst` pulses in a row may come closer than `period`, down to `burst_period`."""

    longest: float
    period: float = 0.0
    burst_period: float = 0.0
    burst: int = 0


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:g} ms"


def mask_of(lines: Iterable[int]) -> int:
    return sum(1 << (int(line) - 1) for line in set(lines))


def lines_of(mask: int) -> tuple[int, ...]:
    return tuple(bit + 1 for bit in range(int(mask).bit_length()) if mask >> bit & 1)


def _is_multiple(value: float, step: float) -> bool:
    return abs(value / step - round(value / step)) <= _SLACK


@dataclass(frozen=True)
class Levels:
    """An output that goes from `-most` to `most` in steps."""

    unit: Literal["V", "A"]
    most: float
    step: float

    def floor(self, value: float) -> float:
        """The largest step that is not above the magnitude of `value`, with its sign."""
        steps = math.floor(abs(value) / self.step + _SLACK)
        return math.copysign(round(steps * self.step, 12), value)

    def check(self, level: float) -> None:
        if not abs(level) <= self.most + self.step * _SLACK:
            raise Unsupported(f"it gives at most {self._show(self.most)}, not {self._show(level)}")
        below = abs(self.floor(level))
        if not below:
            raise Unsupported(f"it gives at least {self._show(self.step)}, not {self._show(level)}")
        # A converter's steps are no round numbers, so a voltage may lie between two, and gets the smaller.
        if self.unit == "A" and not _is_multiple(level, self.step):
            raise Unsupported(
                f"it has steps of {self._show(self.step)} and cannot give {self._show(abs(level))}: "
                f"ask for {self._show(below)} or {self._show(below + self.step)}"
            )

    def _show(self, value: float) -> str:
        return f"{value * 1e3:g} mA" if self.unit == "A" else f"{value:g} V"


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    lines: int
    shortest_pulse: float = 0.001
    longest_pulse: float = math.inf
    fixed_pulse: float | None = None  # the one duration of a box that clears itself
    time_step: float | None = None  # the tick of the device's own timer
    self_clearing: bool = False  # the device ends a pulse even if the host dies
    queues: bool = False  # it plays a schedule by its own clock, and reports each edge
    levels: Levels | None = None  # None for lines that are only high or low
    buttons: bool = False
    keys: int | None = None  # the highest key that it can report, where that is known
    power: bool = False  # it has `set_power`

    def check(self, pulse: Pulse) -> None:
        """Raise `Unsupported` unless the device can give exactly this pulse."""
        self._check_lines(pulse.lines)
        self._check_times(pulse)
        self._check_level(pulse.level)

    def _check_lines(self, lines: tuple[int, ...]) -> None:
        if not self.lines:
            raise Unsupported("it has no output lines: give the pulse to another device")
        if not lines:
            raise Unsupported("a pulse needs at least one line")
        for line in lines:
            if line not in range(1, self.lines + 1):
                raise Unsupported(f"it has lines 1 to {self.lines}, and no line {line}")

    def _check_times(self, pulse: Pulse) -> None:
        duration, asked = round(pulse.duration, 12), ms(pulse.duration)
        if not math.isfinite(pulse.end):
            raise Unsupported(f"a pulse needs a finite start and duration, not {ms(pulse.at)} and {asked}")
        if self.fixed_pulse and not math.isclose(duration, self.fixed_pulse):
            raise Unsupported(
                f"it clears itself after {ms(self.fixed_pulse)} and cannot give a pulse of {asked}"
            )
        if duration < self.shortest_pulse:
            raise Unsupported(f"its shortest pulse is {ms(self.shortest_pulse)}, not {asked}")
        if duration > self.longest_pulse:
            raise Unsupported(f"its longest pulse is {ms(self.longest_pulse)}, not {asked}")
        if self.time_step and not _is_multiple(duration, self.time_step):
            raise Unsupported(f"it times pulses in steps of {ms(self.time_step)} and cannot give {asked}")

    def _check_level(self, level: float | None) -> None:
        if self.levels is None:
            if level is not None:
                raise Unsupported("its lines are only high or low, so a pulse cannot have a level")
        elif level is not None:
            self.levels.check(level)
        elif self.levels.unit == "A":
            raise Unsupported("it is a current source, so a pulse needs a current")


def check_gaps(pulses: Iterable[Pulse], gap: float) -> None:
    """Refuse pulses that follow one another with less than `gap` between them."""
    for first, second in pairwise(sorted(pulses, key=lambda pulse: pulse.at)):
        if round(second.at - first.end - gap, 9) < 0:
            raise Unsupported(
                f"it cannot start a pulse {ms(second.at - first.at)} after the start of another of "
                f"{ms(first.duration)}: leave {ms(gap)} between them, or give one to another device"
            )


def check_line_gaps(pulses: Collection[Pulse], gap: float) -> None:
    """`check_gaps`, for each line alone."""
    for line in {line for pulse in pulses for line in pulse.lines}:
        check_gaps((pulse for pulse in pulses if line in pulse.lines), gap)


def edges(pulses: Collection[Pulse]) -> list[tuple[float, int]]:
    """The whole mask at every edge, for a device that holds its lines until told otherwise."""
    changes: defaultdict[float, Counter[int]] = defaultdict(Counter)
    for pulse in pulses:
        changes[pulse.at].update(pulse.lines)
        changes[pulse.end].subtract(pulse.lines)
    high: Counter[int] = Counter()
    masks = []
    for time in sorted(changes):
        high.update(changes[time])
        masks.append((time, mask_of(+high)))
    return masks


def one_at_a_time(pulses: Collection[Pulse], gap: float) -> list[Pulse]:
    """For a device with a single timer: pulses that coincide are joined, and any other overlap is refused."""
    spans: dict[tuple[float, float], Pulse] = {}
    for pulse in sorted(pulses, key=lambda pulse: pulse.at):
        joined = spans.get((pulse.at, pulse.end), pulse)
        lines = lines_of(mask_of((*joined.lines, *pulse.lines)))
        spans[pulse.at, pulse.end] = Pulse(lines, pulse.duration, pulse.at)
    check_gaps(spans.values(), gap)
    return list(spans.values())
