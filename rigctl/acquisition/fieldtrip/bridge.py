"""Stamps a buffer's samples and keeps them on LSL, across its measurements and its absences."""

import contextlib
import hashlib
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal

from ..description import Signal, describe
from ..header import FORMATS, marker_header, node
from ..live import lsl
from ..live.lsl import open_outlet
from .calibration import EARLIER_POSITION, calibrate_buffer, parse_units, require_plausible
from .client import Address, BufferHeader, Client, Counts, Malformed

_MEMORY = 10.0  # seconds of arrivals among which the promptest is sought
_FEWEST_ARRIVALS = 8
_WARM_UP = 1.0
_FASTEST_SLEW = 1e-3  # beyond any quartz's drift, and too gentle to look like a gap
_SMALLEST_JUMP = 0.05


class SampleClock:
    """When each sample was taken, on this machine's clock. A buffer only counts its samples.

    A sample can arrive late but never early, so the promptest recent arrival ties the two clocks.
    """

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        # Each as its last sample's time on the scanner's clock, and how far ours was ahead of that.
        self._arrivals: deque[tuple[float, float]] = deque()
        self._lead: float | None = None

    @property
    def ready(self) -> bool:
        return self._lead is not None

    def arrived(self, count: int, now: float) -> float:
        """The buffer has just reached `count` samples. Returns the seconds now known to be missing."""
        taken = (count - 1) / self._sfreq
        self._arrivals.append((taken, now - taken))
        while len(self._arrivals) > _FEWEST_ARRIVALS and taken - self._arrivals[0][0] > _MEMORY:
            self._arrivals.popleft()
        if self._lead is None:
            if taken - self._arrivals[0][0] >= _WARM_UP:
                self._lead = self._least_lead()
        elif (missing := self._least_lead() - self._lead) > _SMALLEST_JUMP:
            self._lead += missing
            return missing
        return 0.0

    def stamp(self, start: int, stop: int) -> NDArray[np.float64]:
        """Stamps these samples. Give each once, in order: every call steers towards the arrivals."""
        assert self._lead is not None
        most = _FASTEST_SLEW * (stop - start) / self._sfreq
        leads = self._lead + np.linspace(
            0, np.clip(self._least_lead() - self._lead, -most, most), stop - start + 1
        )
        self._lead = float(leads[-1])
        return np.asarray(np.arange(start, stop) / self._sfreq + leads[1:])

    def time_of(self, sample: int) -> float:
        """The time of a sample close to those last stamped."""
        assert self._lead is not None
        return sample / self._sfreq + self._lead

    def _least_lead(self) -> float:
        return min(lead for _, lead in self._arrivals)


def identity_of(signal: Signal) -> str:
    """Changes with all that the analysis takes from a stream's description.

    A listener rejoins a stream of the same source id, and keeps the old description.
    """
    info, position = signal.info, signal.info["dev_head_t"]
    facts = (
        info["ch_names"],
        info["sfreq"],
        [(int(ch["coil_type"]), ch["loc"].tolist()) for ch in info["chs"]],
        position and position["trans"].tolist(),
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


class Publisher:
    def __init__(self, name: str, signal: Signal, dtype: str) -> None:
        self.identity = identity_of(signal)
        # Single precision would round 32-bit counts and trigger words.
        self._format = "float32" if dtype == "f4" else "double64"
        source_id = f"{name}-{self.identity}"
        header = describe(signal.info, name, format=self._format, source_id=source_id)
        if EARLIER_POSITION in signal.notes:  # whoever reads the dipoles may never see the bridge's terminal
            node(header.desc, "rigctl_bridge", warning=EARLIER_POSITION)
        self._samples = open_outlet(header)
        self._markers = open_outlet(marker_header(f"{name}-markers", source_id=f"{source_id}-markers"))

    def push(self, samples: NDArray[Any], stamps: NDArray[np.float64]) -> None:
        self._samples.push_chunk(np.ascontiguousarray(samples, FORMATS[self._format]), stamps.tolist())

    def mark(self, text: str, stamp: float) -> None:
        self._markers.push_sample([text], stamp)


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
        """Waits briefly for more samples. False if the buffer no longer holds this measurement."""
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


_RETRY = 0.3
_SILENCE = 3.0  # neuromag2ft sends about once a second unless told otherwise


class Bridge:
    def __init__(
        self,
        address: Address,
        name: str,
        say: Callable[[str], None],
        *,
        units: Sequence[str] = (),
        sensors: str | None = None,
    ) -> None:
        self._address, self._name, self._say = address, name, say
        self._units, self._sensors = parse_units(units), sensors
        self._now: Callable[[], float] = lsl.library().local_clock
        self._measurement: Measurement | None = None
        self._publisher: Publisher | None = None
        self._trouble: str | None = None
        self._has_answered = False
        self.stop = threading.Event()

    def run(self) -> None:
        """Forwards samples until `stop` is set. Only a buffer that never answered is given up."""
        while not self.stop.is_set():
            try:
                with contextlib.closing(Client(self._address)) as client:
                    self._follow(client)
            except Malformed as error:
                raise Refusal(
                    f"{self._address} cannot be used as a FieldTrip buffer: {error}. "
                    "Check the port, and restart the scanner's program that feeds it."
                ) from None
            except OSError as error:
                cause = error.strerror or str(error)
                if not self._has_answered:
                    raise Refusal(
                        f"No FieldTrip buffer answers at {self._address} ({cause}). "
                        "Start neuromag2ft or ctf2ft, and check the address and the firewall."
                    ) from None
                self._report("gone", f"The buffer at {self._address} has gone ({cause}). Waiting for it.")
                self.stop.wait(_RETRY)

    def _follow(self, client: Client) -> None:
        while not self.stop.is_set():
            found, self._has_answered = client.header(), True
            if found is None:
                self._report("empty", "The buffer is empty. Waiting for the scanner to start measuring.")
                self.stop.wait(_RETRY)
                continue
            measurement, publisher = self._take_up(*found)
            while not self.stop.is_set() and measurement.wait(client):
                measurement.forward(client, publisher)
                if self._now() - measurement.last_arrival > _SILENCE:
                    self._report("silent", "The buffer gets no samples. Is the scanner measuring?")
                elif self._trouble:
                    self._report(None, "Samples are arriving.")
            self._measurement = None

    def _take_up(self, header: BufferHeader, counts: Counts) -> tuple[Measurement, Publisher]:
        if self._measurement and self._publisher and self._measurement.goes_on_in(header, counts):
            self._report(None, "The buffer is back, with the same measurement.")
            return self._measurement, self._publisher
        signal = calibrate_buffer(header, self._units, self._sensors)
        if self._publisher and self._publisher.identity == identity_of(signal):
            self._say("The buffer was restarted with the same sensors. The stream goes on after a gap.")
        else:
            if self._publisher:
                self._say(
                    "The buffer was restarted with other channels, another rate or another head position. "
                    "The stream is replaced: start anew whatever listens to it."
                )
            self._publisher = Publisher(self._name, signal, header.dtype)
            self._say(f'Stream "{self._name}" has {header.channels} channels at {header.sfreq:g} Hz.')
            for note in signal.notes:
                self._say(note)
        self._measurement = Measurement(header, signal, counts, self._now, self._say)
        self._trouble = None
        return self._measurement, self._publisher

    def _report(self, trouble: str | None, text: str) -> None:
        """Says `text` only if the trouble has changed."""
        if trouble != self._trouble:
            self._trouble = trouble
            self._say(text)
