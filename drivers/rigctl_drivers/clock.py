"""Time, passed in, so that the same code runs on the wall clock and on a virtual one."""

import sys
import time
from typing import Protocol

# Sleeping overshoots, so the last moments before a deadline are spun. Windows overshoots most.
SPIN = 0.004 if sys.platform == "win32" else 0.002


class Clock(Protocol):
    def now(self) -> float:
        """Seconds on a steady clock."""

    def sleep(self, seconds: float) -> None:
        """Wait about this long."""

    def wait_until(self, deadline: float) -> float:
        """Return as soon after `deadline` as possible, with the time."""


class SystemClock:
    """`time.perf_counter`, which every process of one machine shares."""

    def now(self) -> float:
        return time.perf_counter()

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0.0))

    def wait_until(self, deadline: float) -> float:
        now = time.perf_counter
        if (spare := deadline - now() - SPIN) > 0:
            time.sleep(spare)
        while (moment := now()) < deadline:
            pass
        return moment


class VirtualClock:
    """Jumps instead of waiting."""

    def __init__(self, start: float = 0.0) -> None:
        self._now = start

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        self.wait_until(self._now + seconds)

    def wait_until(self, deadline: float) -> float:
        self._now = max(self._now, deadline)
        return self._now
