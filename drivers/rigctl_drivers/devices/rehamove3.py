"""Hasomed RehaMove3: one current source on four channels, which gives one biphasic pulse per command."""

from collections.abc import Sequence
from itertools import pairwise

from ..answering import AnsweringDriver
from ..errors import DeviceError, NoAnswer, Unsupported
from ..port import Link
from ..pulses import Capabilities, Levels, Pulse, Write, ms
from . import rehamove3_frames as frames
from .rehamove3_emulator import RehaMove3Emulator
from .rehamove3_frames import Command, Packet

_SHORTEST_PERIOD = 0.002
# Spoils half a frame. A stop byte would instead complete one that lacks only that, and fire it.
_PADDING = bytes(9)
_NOT_STARTED = 7
_ERROR_REPLIES = (66, 67)
_RESULTS = {
    1: "a command was damaged on the way: check the cable",
    2: "it refused a command's values",
    4: "stimulation timed out",
    _NOT_STARTED: "its high voltage is off: arm it first",
    10: "electrode error, and the pulse was withheld: check the electrodes and their leads",
    11: "it does not know a command: check its firmware",
}


def _check(reply: Packet) -> None:
    result = reply.data[0]
    if result or reply.command in _ERROR_REPLIES:
        raise DeviceError(_RESULTS.get(result, f"it reports error {result}"))


class RehaMove3(AnsweringDriver[Packet]):
    link = Link(baud=3_000_000, stop_bits=2, rtscts=True)
    capabilities = Capabilities(
        lines=4,
        shortest_pulse=20e-6,
        longest_pulse=4095e-6,
        time_step=1e-6,
        self_clearing=True,
        levels=Levels("A", most=0.130, step=0.0005),
    )
    if_host_dies = "No further pulse comes, but the high voltage stays on until another process ends it."
    read_reply = staticmethod(frames.read_reply)

    def emulator(self) -> RehaMove3Emulator:
        return RehaMove3Emulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        ordered = sorted(pulses, key=lambda pulse: pulse.at)
        if any(len(pulse.lines) > 1 for pulse in pulses):
            raise Unsupported("it has one current source, and stimulates one channel at a time")
        for first, second in pairwise(ordered):
            period = max(_SHORTEST_PERIOD, 2 * first.duration + frames.PHASE_GAP)
            if round(second.at - first.at - period, 9) < 0:
                raise Unsupported(
                    f"it has one current source, so its pulses must start {ms(period)} apart, "
                    f"not {ms(second.at - first.at)}"
                )
        return [
            Write(pulse.at, frames.encode_pulse(number, pulse.lines[0], pulse.level or 0.0, pulse.duration))
            for number, pulse in enumerate(ordered, 1)
        ]

    def send(self, data: bytes) -> None:
        self.port.write(data)
        self.expect_for_send()

    def handle(self, reply: Packet) -> None:
        _check(reply)
        if reply.command == Command.PULSE + 1:
            self.acknowledge()

    def prepare(self) -> None:
        self.make_safe()
        name = self._command(Command.DEVICE_ID).data[1:].decode("ascii", "replace").strip("\x00 ")
        self.identity = f"RehaMove3 {name}"

    def arm(self) -> None:
        """Switch the high voltage on."""
        super().arm()
        self._command(Command.START, b"\x00")  # the default of 150 V

    def make_safe(self) -> None:
        try:
            reply = self._stop()
        except NoAnswer:  # the first may have been taken for the rest of half a frame
            reply = self._stop()
        if reply.data[0] != _NOT_STARTED:
            _check(reply)

    def _stop(self) -> Packet:
        stop = _PADDING + frames.encode_frame(2, Command.STOP)
        return self.ask(stop, lambda reply: reply.command == Command.STOP + 1)

    def _command(self, command: Command, data: bytes = b"") -> Packet:
        frame = frames.encode_frame(0, command, data)
        reply = self.ask(frame, lambda reply: reply.command in (command + 1, *_ERROR_REPLIES))
        _check(reply)
        return reply
