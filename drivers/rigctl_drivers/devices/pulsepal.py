"""Sanworks Pulse Pal 2: four outputs of ±10 V, which it times itself."""

from collections.abc import Mapping, Sequence

from ..answering import Reading
from ..errors import DeviceError, NoAnswer
from ..port import Link
from ..pulses import Capabilities, Levels, Pulse, Write
from ..scripting import check_line_gaps
from . import pulsepal_frames as frames
from .pulsepal_emulator import PulsePalEmulator
from .pulsepal_frames import Parameter
from .sanworks import Reply, SanworksDriver, read_reply

_LEAD = 0.003  # a pulse's shape is sent this long before it
_TTL = 5.0
_ZERO = frames.voltage_code(0.0)
# Completes half a command harmlessly: 80 fires no channel and is 0 V as a voltage, where 00 is -10 V.
_PADDING = b"\x80" * 6
_NO_VOLTAGE = {Parameter.RESTING_VOLTAGE: _ZERO, Parameter.VOLTAGE: _ZERO}
# It starts with whatever its card holds, so nothing that shapes or starts a pulse is left as found.
_SINGLE_PULSES = dict.fromkeys(set(Parameter) - set(_NO_VOLTAGE), 0) | {
    Parameter.LENGTH: 2,
    Parameter.TRAIN_LENGTH: 2,
    Parameter.PULSE_GAP: 20_000,
}


def _on_every_channel(values: Mapping[Parameter, int]) -> bytes:
    return b"".join(
        frames.encode_parameter(parameter, channel, values[parameter])
        for parameter in sorted(values)
        for channel in range(1, 5)
    )


# An abort starts any fire command that was waiting its turn: so no voltage first, and a second abort.
_REST = _on_every_channel(_NO_VOLTAGE) + frames.ABORT + _on_every_channel(_SINGLE_PULSES) + frames.ABORT


class PulsePal(SanworksDriver):
    link = Link(baud=12_000_000, rtscts=True)
    capabilities = Capabilities(
        lines=4,
        shortest_pulse=100e-6,
        longest_pulse=3600.0,
        time_step=frames.TICK,
        self_clearing=True,
        levels=Levels("V", most=10.0, step=frames.VOLT_STEP),
    )
    if_host_dies = "A pulse that has begun ends on time, and no other follows."

    def emulator(self) -> PulsePalEmulator:
        return PulsePalEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        check_line_gaps(pulses, _LEAD + 0.001)  # a new shape would change a pulse that is still playing
        fires, shapes = [], []
        for at in sorted({pulse.at for pulse in pulses}):
            starting = {line: pulse for pulse in pulses if pulse.at == at for line in pulse.lines}
            shape = b"".join(
                frames.encode_shape(line, _TTL if pulse.level is None else pulse.level, pulse.duration)
                for line, pulse in starting.items()
            )
            shapes.append(Write(round(at - _LEAD, 9), shape))
            fires.append(Write(at, frames.encode_fire(starting)))
        return fires + shapes  # where two writes fall together, the one that fires goes first

    @staticmethod
    def read_reply(buffer: bytes) -> Reading[Reply]:
        return read_reply(buffer, version_mark=0x4B)

    def send(self, data: bytes) -> None:
        self.port.write(data)
        self.expect_for_send(frames.count_parameters(data))

    def make_safe(self) -> None:
        # The model comes first: a Pulse Pal 1 would read our 0 V as -10 V.
        try:
            firmware = self.ask_version(_PADDING + frames.HANDSHAKE)
        except NoAnswer as error:
            raise NoAnswer(f"{error}. If its screen shows an error, click its joystick") from error
        if firmware < 20:
            raise DeviceError(f"it is a Pulse Pal 1 (firmware {firmware}): this driver needs a Pulse Pal 2")
        self.identity = f"Pulse Pal 2, firmware {firmware}"
        self.ask_version(_REST + frames.HANDSHAKE)

    def _leave(self) -> None:
        self.make_safe()
        self.port.write(frames.DISCONNECT)
