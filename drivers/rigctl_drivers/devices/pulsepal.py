"""Sanworks Pulse Pal 2 and 3: four outputs of ±10 V, which it times itself.

The commands are those of firmware 21 and 22. After our handshake both count in 50 µs.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum

from ..answering import INCOMPLETE, Reading
from ..driver import PATIENCE
from ..errors import DeviceError, NoAnswer
from ..port import Link
from ..pulses import Capabilities, Levels, Pulse, Write, check_line_gaps, lines_of, mask_of
from .pulsepal_emulator import PulsePalEmulator
from .sanworks import ACKNOWLEDGED, SanworksDriver, SanworksReply, read_sanworks_reply

TICK = 50e-6
VOLT_STEP = 20 / 4096
HANDSHAKE = b"\xd5\x48"
ABORT = b"\xd5\x50"
DISCONNECT = b"\xd5\x51"
ASK_HARDWARE, HARDWARE_BYTES = b"\xd5\x5e", 10  # the first is the model
ASK_STATUS, STATUS_BYTES = b"\xd5\x65", 29  # the first has a bit for each channel that is playing
END_ALL_LOOPS = b"\xd5\x5b\x12" + bytes(4)  # released firmware 21 passes over it in silence
END_EACH_LOOP = b"".join(bytes([0xD5, 0x52, channel, 0]) for channel in range(1, 5))
FIRE = b"\xd5\x4d"
_SET = b"\xd5\x4a"


class Parameter(IntEnum):
    BIPHASIC = 1
    VOLTAGE = 2
    LENGTH = 4
    PULSE_GAP = 7
    BURST_LENGTH = 8
    BURST_GAP = 9
    TRAIN_LENGTH = 10
    DELAY = 11
    LINK_1 = 12
    LINK_2 = 13
    CUSTOM_TRAIN = 14
    CUSTOM_TARGET = 15
    CUSTOM_LOOP = 16
    RESTING_VOLTAGE = 17
    TRIGGER_MODE = 128


def _size(parameter: int) -> int:
    if parameter in (Parameter.VOLTAGE, Parameter.RESTING_VOLTAGE):
        return 2
    return 4 if Parameter.LENGTH <= parameter <= Parameter.DELAY else 1


def voltage_code(volts: float) -> int:
    """The vendor's code, moved a step towards zero where the converter would give more than `volts`."""
    code = math.ceil(round((volts + 10) / 20 * 65535, 6))
    step = code // 16  # the converter drops the lowest four bits
    if abs(step * VOLT_STEP - 10) <= abs(volts) + 1e-9:
        return code
    return (step + (1 if volts < 0 else -1)) * 16


def encode_parameter(parameter: Parameter, channel: int, value: int) -> bytes:
    return _SET + bytes([parameter, channel]) + value.to_bytes(_size(parameter), "little")


def encode_shape(channel: int, volts: float, duration: float) -> bytes:
    """One square pulse: a train that is as long as its first phase."""
    ticks = round(duration / TICK)
    return (
        encode_parameter(Parameter.VOLTAGE, channel, voltage_code(volts))
        + encode_parameter(Parameter.LENGTH, channel, ticks)
        + encode_parameter(Parameter.TRAIN_LENGTH, channel, ticks)
    )


def encode_fire(channels: Iterable[int]) -> bytes:
    return FIRE + bytes([mask_of(channels)])


def parameters_in(data: bytes) -> Iterator[tuple[int, int, int]]:
    """The code, channel and value of each parameter that a write sets. The device acknowledges each."""
    start = 3 if data.startswith(FIRE) else 0
    while data.startswith(_SET, start):
        parameter, channel = data[start + 2 : start + 4]
        end = start + 4 + _size(parameter)
        yield parameter, channel, int.from_bytes(data[start + 4 : end], "little")
        start = end


_LEAD = 0.003  # a pulse's shape is sent this long before it
_TTL = 5.0
_ZERO = voltage_code(0.0)
_START_UP = 10.0  # a Pulse Pal 3 answers nothing for about 5 s after it is switched on
_STATUS_PERIOD = 0.010
_REJECTED = SanworksReply(0, b"\x00")
_OTHER_FIRMWARE = {ord("W"): "Wave Pal", ord("S"): "Synth Pal"}
# Completes half a command: 80 fires no channel and is 0 V as a voltage, where 00 is -10 V. As a channel it
# is out of range, but every byte that is in range would fire if it completed a fire command instead.
_PADDING = b"\x80" * 6
# A fire command is not acknowledged, so a setting that changes nothing follows it. Its reply is one byte.
_RECEIPT = encode_parameter(Parameter.LINK_1, 1, 0)
_NO_VOLTAGE = {Parameter.VOLTAGE: _ZERO, Parameter.RESTING_VOLTAGE: _ZERO}
# It starts with whatever its card holds, so nothing that shapes or starts a pulse is left as found.
# The order counts. Firmware 21 works out whether there are bursts only at a parameter below 14,
# and firmware 22 rejects a monophasic pulse while the gap is 0.
_SINGLE_PULSES = {
    Parameter.CUSTOM_TRAIN: 0,
    Parameter.CUSTOM_TARGET: 0,
    Parameter.CUSTOM_LOOP: 0,
    Parameter.LINK_1: 0,
    Parameter.LINK_2: 0,
    Parameter.PULSE_GAP: 20_000,
    Parameter.BIPHASIC: 0,
    Parameter.LENGTH: 2,
    Parameter.TRAIN_LENGTH: 2,
    Parameter.BURST_LENGTH: 0,
    Parameter.BURST_GAP: 0,
    Parameter.DELAY: 0,
}


def _on_every_channel(values: Mapping[Parameter, int]) -> bytes:
    return b"".join(
        encode_parameter(parameter, channel, values[parameter])
        for parameter in values
        for channel in range(1, 5)
    )


# An abort starts any fire command that was waiting its turn: so no voltage first, and a second abort.
_HALT = _on_every_channel(_NO_VOLTAGE) + ABORT
# In param sync mode an edge loads stored settings, and a playing channel takes them when it is aborted.
_NORMAL_TRIGGERS = b"".join(encode_parameter(Parameter.TRIGGER_MODE, trigger, 0) for trigger in (1, 2))
_REST = _NORMAL_TRIGGERS + _HALT + _on_every_channel(_SINGLE_PULSES) + _HALT


class PulsePal(SanworksDriver):
    link = Link(baud=12_000_000, rtscts=True)
    capabilities = Capabilities(
        lines=4,
        shortest_pulse=100e-6,
        longest_pulse=3600.0,
        time_step=TICK,
        self_clearing=True,
        levels=Levels("V", most=10.0, step=VOLT_STEP),
    )
    if_host_dies = "A pulse that has begun ends on time, and no other follows."

    def configure(self) -> None:
        self._firmware = 0
        self._tells_status = False
        self._block_size = 0  # of the next reply, if it is one that has no mark
        self._lengths: dict[int, float] = {}
        self._ends: dict[int, float] = {}  # no channel should stop playing before this
        self._ends_when_asked: dict[int, float] = {}
        self._status_asked = -math.inf

    def emulator(self) -> PulsePalEmulator:
        return PulsePalEmulator()

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        check_line_gaps(pulses, _LEAD + 0.001)  # a new shape would change a pulse that is still playing
        fires, shapes = [], []
        for at in sorted({pulse.at for pulse in pulses}):
            starting = {line: pulse for pulse in pulses if pulse.at == at for line in pulse.lines}
            shape = b"".join(
                encode_shape(line, _TTL if pulse.level is None else pulse.level, pulse.duration)
                for line, pulse in starting.items()
            )
            shapes.append(Write(round(at - _LEAD, 9), shape))
            fires.append(Write(at, encode_fire(starting) + _RECEIPT))
        return fires + shapes  # where two writes fall together, the one that fires goes first

    @staticmethod
    def read_reply(buffer: bytes) -> Reading[SanworksReply]:
        return read_sanworks_reply(buffer, version_mark=0x4B)

    def read_in_context(self, buffer: bytes) -> Reading[SanworksReply]:
        if size := self._block_size:
            if len(buffer) < size:
                return INCOMPLETE
            self._block_size = 0
            return SanworksReply(0, buffer[:size]), size
        if buffer[0] in _OTHER_FIRMWARE:
            reply, size = read_sanworks_reply(buffer, version_mark=buffer[0])
            return reply and SanworksReply(reply.firmware, buffer[:1]), size
        return (_REJECTED, 1) if buffer[0] == 0 and self._firmware >= 22 else self.read_reply(buffer)

    def send(self, data: bytes) -> None:
        fires = data.startswith(FIRE)
        if fires and self._firmware >= 22:
            self._hear()  # after a rejected shape it would give the last pulse again
        now = self.clock.now()
        self.port.write(data)
        parameters = list(parameters_in(data))
        self.expect_for_send(len(parameters))
        for parameter, channel, value in parameters:
            if parameter == Parameter.LENGTH:
                self._lengths[channel] = value * TICK
        if fires:
            # A thousandth and a millisecond early, since its clock is not ours.
            self._ends |= {
                line: now + self._lengths.get(line, 0) * 0.999 - 0.001 for line in lines_of(data[2])
            }

    def handle(self, reply: SanworksReply) -> None:
        if reply == _REJECTED:
            raise DeviceError("it rejected a setting: check its firmware")
        if len(reply.data) == STATUS_BYTES:
            now, playing = self.clock.now(), lines_of(reply.data[0])
            if any(now < end and line not in playing for line, end in self._ends_when_asked.items()):
                raise DeviceError("it cut a pulse short: leave its joystick alone")
            self.acknowledge()
        super().handle(reply)

    def tend(self) -> None:
        super().tend()
        now = self.clock.now()
        due = self._tells_status and now - self._status_asked >= _STATUS_PERIOD
        if due and not self.awaits_reply and any(now < end for end in self._ends.values()):
            self._status_asked, self._ends_when_asked = now, dict(self._ends)
            self._block_size = STATUS_BYTES
            self.port.write(ASK_STATUS)
            self.expect()

    def prepare(self) -> None:
        model, self._tells_status, self._block_size = 2, False, 0
        self._shake_hands(_START_UP)
        self._rest()
        if self._firmware >= 22:
            if hardware := self._ask_block(ASK_HARDWARE, HARDWARE_BYTES):
                model = hardware[0]
            self._tells_status = bool(self._ask_block(ASK_STATUS, STATUS_BYTES))
            self._shake_hands()
        self.identity = f"Pulse Pal {model}, firmware {self._firmware}"

    def arm(self) -> None:
        """Its joystick can change any setting during a pause, loop mode among them, so all are set again."""
        self._sleep_until(max([self._busy_until, *self._ends.values()]))
        super().arm()
        self.make_safe()

    def preset(self, pulses: Sequence[Pulse]) -> None:
        self.arm()

    def make_safe(self) -> None:
        self._shake_hands()
        self._rest()

    def _leave(self) -> None:
        self.make_safe()
        self.port.write(DISCONNECT)

    def _shake_hands(self, patience: float = PATIENCE) -> None:
        """The model comes before any setting: a Pulse Pal 1 would read our 0 V as -10 V."""
        self._ends, self._ends_when_asked = {}, {}
        # The zero is ignored. A box on the wrong port would hold our last byte for as long as we wait.
        greeting = _PADDING + HANDSHAKE + b"\x00"
        try:
            reply = self.ask(greeting, lambda reply: reply.firmware > 0, patience)
        except NoAnswer as error:
            self._block_size = 0
            raise NoAnswer(f"{error}. If its screen shows an error, click its joystick") from error
        if reply.data:
            raise DeviceError(f"it runs {_OTHER_FIRMWARE[reply.data[0]]} firmware: load Pulse Pal firmware")
        if reply.firmware < 20:
            raise DeviceError(
                f"it is a Pulse Pal 1 (firmware {reply.firmware}): this driver needs a Pulse Pal 2 or 3"
            )
        self._firmware = reply.firmware

    def _rest(self) -> None:
        replies = self._exchange(_REST)
        # Loop mode outlasts an abort, and makes every pulse an endless train. Some builds of firmware 21
        # take the two arguments of op 82 in reverse, so that it would start a loop. Those have op 91.
        if ACKNOWLEDGED not in self._exchange(END_ALL_LOOPS):
            replies += self._exchange(END_EACH_LOOP)
        if _REJECTED in replies:
            raise DeviceError("it rejected a setting that makes it safe: switch it off and on")

    def _exchange(self, commands: bytes) -> list[SanworksReply]:
        """The replies to these commands. The handshake behind them shows when the last has come."""
        replies: list[SanworksReply] = []

        def is_last(reply: SanworksReply) -> bool:
            replies.append(reply)
            return reply.firmware > 0

        self.ask(commands + HANDSHAKE, is_last)
        return replies

    def _ask_block(self, query: bytes, size: int) -> bytes:
        """Empty if it does not know the query, as an early build of firmware 22 may not."""
        self._block_size = size
        reply = self.ask_optional(query, lambda reply: len(reply.data) == size)
        self._block_size = 0
        return reply.data if reply else b""
