"""Follows one measurement through a buffer's rings of samples and events."""

from collections.abc import Callable

from ..description import Signal
from .calibration import require_plausible
from .client import Client
from .clock import SampleClock
from .frames import BufferHeader, Counts, Malformed
from .publisher import Publisher

_POLL = 0.2
_MOST_VALUES = 1_000_000  # in one request
_SAME_MEASUREMENT = 2.0  # seconds by which the count may be off after a lost connection


class Measurement:
    def __init__(
        self,
        header: BufferHeader,
        signal: Signal,
        counts: Counts,
        now: Callable[[], float],
        say: Callable[[str], None],
    ) -> None:
        """It is taken up at `counts`: what the buffer holds from before is left there."""
        self._header, self._signal, self._now, self._say = header, signal, now, say
        self._clock = SampleClock(header.sfreq)
        self._known = counts
        self._next_sample, self._next_event = counts
        self._is_checked = False
        self.last_arrival = now()

    def goes_on_in(self, header: BufferHeader, counts: Counts) -> bool:
        """Whether this is what a buffer holds after the connection to it was lost."""
        return (
            header == self._header
            and self._clock.ready
            and counts.samples >= self._known.samples
            and abs(self._clock.time_of(counts.samples) - self._now()) < _SAME_MEASUREMENT
        )

    def wait(self, client: Client) -> bool:
        """For more, but not for long. False if the buffer no longer holds this measurement."""
        counts, now = client.wait(self._known, _POLL), self._now()
        if counts is None or counts.samples < self._known.samples:
            return False
        if counts.samples > self._known.samples:
            # A count of 0 cannot go back, so only the header shows a restart.
            if not self._known.samples and ((found := client.header()) is None or found[0] != self._header):
                return False
            self.last_arrival = now
            if missing := self._clock.arrived(counts.samples, now):
                self._say(
                    f"The scanner's samples fell {missing:.2f} s behind the clock, some 10 s ago: it paused, "
                    "or samples never reached the buffer. The stream has a gap from here."
                )
        self._known = counts
        return True

    def forward(self, client: Client, publisher: Publisher) -> None:
        if self._clock.ready:
            self._forward_samples(client, publisher)
            self._forward_events(client, publisher)

    def _forward_samples(self, client: Client, publisher: Publisher) -> None:
        lost = 0
        while (start := self._next_sample) < self._known.samples:
            stop = min(self._known.samples, start + _MOST_VALUES // self._header.channels)
            if (samples := client.samples(start, stop)) is None:
                self._next_sample = _halfway(start, self._known.samples)
                lost += self._next_sample - start
                continue
            if samples.shape != (stop - start, self._header.channels):
                raise Malformed("it sent other samples than were asked for")
            if not self._is_checked:
                require_plausible(self._signal, samples)
                self._is_checked = True
            if lost:
                self._say(
                    f"The buffer overwrote samples before they were read: {lost} are lost "
                    f"({lost / self._header.sfreq:.2f} s), and the stream has a gap. Check the network."
                )
            publisher.push(samples * self._signal.scale, self._clock.stamp(start, stop))
            self._next_sample, lost = stop, 0

    def _forward_events(self, client: Client, publisher: Publisher) -> None:
        # Any client may flush the events, which counts them from 0 again.
        start = first = self._next_event if self._next_event <= self._known.events else 0
        stop, events = self._known.events, None
        while start < stop and (events := client.events(start, stop)) is None:
            start = _halfway(start, stop)
        if events and start > first:
            self._say(f"The buffer overwrote events before they were read: {start - first} are lost.")
        for event in events or ():
            publisher.mark(event.text, self._clock.time_of(event.sample))
        self._next_event = stop


def _halfway(start: int, stop: int) -> int:
    """A buffer does not tell where its ring begins, and the oldest that it holds is the next to go."""
    return (start + stop + 1) // 2
