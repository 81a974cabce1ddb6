"""What recorded test pulses say about a rig. No I/O."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_CLEAR_PULSE = 8.0  # times the sensor's noise


class Finding(NamedTuple):
    good: bool
    text: str


class Echo(NamedTuple):
    """What the trigger channel did after one line was raised."""

    idle: int
    raised: int
    lowered: int
    latency: float | None


def echo_of(codes: NDArray[np.int64], at: float, reach: int, sfreq: float) -> Echo:
    """`at` is the sample at which the line was raised, by the stamps. They may be off a little either way."""
    first = max(round(at) - reach // 4, 0)
    window = codes[first : first + reach]
    levels, counts = np.unique(window, return_counts=True)
    idle = int(levels[counts.argmax()])
    changed = np.flatnonzero(window != idle)
    latency = (first + changed[0] - at) / sfreq if len(changed) else None
    return Echo(
        idle, int(np.bitwise_or.reduce(window & ~idle)), int(np.bitwise_or.reduce(~window & idle)), latency
    )


def judge_line(line: int, code: int, echoes: Sequence[Echo], lines: dict[int, int]) -> Finding:
    """`lines` gives the device's line for each code of one bit."""
    name, echo = f"Trigger line {line} (code {code})", echoes[0]
    if any(other[:3] != echo[:3] for other in echoes):
        return Finding(
            False, f"{name} is unreliable: it arrived as {', '.join(str(e.raised) for e in echoes)}."
        )
    if echo.raised == code and not echo.lowered:
        return Finding(True, f"{name} arrives.")
    if echo.lowered & code:
        return Finding(False, f"{name} is inverted: it rests high and pulses low.")
    if echo.idle & code and not echo.raised:
        return Finding(False, f"{name} is stuck high.")
    if not echo.raised:
        return Finding(False, f"{name} never arrives: it is stuck low, or not connected.")
    if echo.raised & code:
        return Finding(False, f"{name} is shorted to another line: it arrives as {echo.raised}.")
    other = f", the code of line {lines[echo.raised]}" if echo.raised in lines else ""
    return Finding(False, f"{name} is swapped: it arrives as {echo.raised}{other}.")


def onset_of(pulse: NDArray[Any], rest: int) -> float | None:
    """Where the line through 20 % and 80 % of the rise meets the resting level.

    The first `rest` samples rest.
    """
    level = pulse - pulse[:rest].mean()
    peak = int(np.abs(level).argmax())
    if abs(level[peak]) <= _CLEAR_PULSE * level[:rest].std() or peak < rest:
        return None
    rise = level[: peak + 1] / level[peak]

    def crossing(share: float) -> float:
        below = int(np.flatnonzero(rise < share)[-1])
        return float(below + (share - rise[below]) / (rise[below + 1] - rise[below]))

    return crossing(0.2) - (crossing(0.8) - crossing(0.2)) / 3
