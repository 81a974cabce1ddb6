"""The board's clock as a straight line in the host's.

A ping can only be delayed, so the board's stamps lie on or above the line. The fit is the edge of their
lower convex hull that spans the middle of the data (Moon, Skelly and Towsley 1999), which no stall moves.
"""

from itertools import pairwise

from .frames import TICKS_A_SECOND, WRAP

_SPAN = 20.0  # the fit is of the last one to two of these, since the rate follows the temperature
_SHORTEST_SPAN = 0.5

_Point = tuple[float, int]


class Timebase:
    """Ticks count on past the board's wrap."""

    def __init__(self, sent: float, stamp: int) -> None:
        self._time, self._ticks, self._rate = sent, stamp, float(TICKS_A_SECOND)
        self._latest: _Point = (sent, stamp)
        self._older: list[_Point] = [self._latest]
        self._newer: list[_Point] = [self._latest]

    @property
    def span(self) -> float:
        return self._older[-1][0] - self._older[0][0]

    @property
    def speed(self) -> float:
        """1 for a perfect clock."""
        return self._rate / TICKS_A_SECOND

    def add(self, sent: float, stamp: int) -> None:
        """A ping left no earlier than `sent`, and the board read it at `stamp`."""
        point = self._latest = (sent, self._unwrapped(stamp, sent))
        if sent - self._newer[0][0] > _SPAN:
            self._older, self._newer = self._newer, []
        for hull in (self._older, self._newer):
            while hull and (
                hull[-1][0] >= sent or (len(hull) > 1 and not _is_convex(hull[-2], hull[-1], point))
            ):
                hull.pop()
            hull.append(point)
        if self.span >= _SHORTEST_SPAN:
            middle = sent - self.span / 2
            first, second = next(pair for pair in pairwise(self._older) if pair[1][0] >= middle)
            self._time, self._ticks = first
            self._rate = (second[1] - first[1]) / (second[0] - first[0])

    def ticks_at(self, time: float) -> float:
        return self._ticks + (time - self._time) * self._rate

    def time_of(self, stamp: int, now: float) -> float:
        """Of a stamp from within a quarter of an hour of `now`."""
        return self._time + (self._unwrapped(stamp, now) - self._ticks) / self._rate

    def _unwrapped(self, stamp: int, time: float) -> int:
        expected = self._latest[1] + (time - self._latest[0]) * TICKS_A_SECOND
        return stamp + WRAP * round((expected - stamp) / WRAP)


def _is_convex(first: _Point, middle: _Point, last: _Point) -> bool:
    return (middle[1] - first[1]) * (last[0] - first[0]) < (last[1] - first[1]) * (middle[0] - first[0])
