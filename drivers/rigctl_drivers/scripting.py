"""How several pulses fit on one device."""

from collections.abc import Collection, Iterable
from itertools import pairwise

from .errors import Unsupported
from .pulses import Pulse, lines_of, mask_of, ms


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
    times = sorted({pulse.at for pulse in pulses} | {pulse.end for pulse in pulses})
    return [
        (time, mask_of(line for pulse in pulses if pulse.at <= time < pulse.end for line in pulse.lines))
        for time in times
    ]


def one_at_a_time(pulses: Collection[Pulse], gap: float) -> list[Pulse]:
    """For a device with a single timer: pulses that coincide are joined, and any other overlap is refused."""
    spans: dict[tuple[float, float], Pulse] = {}
    for pulse in sorted(pulses, key=lambda pulse: pulse.at):
        joined = spans.get((pulse.at, pulse.end), pulse)
        lines = lines_of(mask_of((*joined.lines, *pulse.lines)))
        spans[pulse.at, pulse.end] = Pulse(lines, pulse.duration, pulse.at)
    check_gaps(spans.values(), gap)
    return list(spans.values())
