"""Keeps a buffer on LSL, across its measurements and its absences."""

import contextlib
import threading
from collections.abc import Callable, Sequence

from rigctl.errors import Refusal

from ..live import lsl
from .calibration import calibrate, parse_units
from .client import Address, Client
from .frames import BufferHeader, Counts, Malformed
from .measurement import Measurement
from .publisher import Publisher, identity_of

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
        """Until `stop` is set. Only a buffer that never answered is given up."""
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
        signal = calibrate(header, self._units, self._sensors)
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
        """Once for each change."""
        if trouble != self._trouble:
            self._trouble = trouble
            self._say(text)
