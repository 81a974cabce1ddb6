"""The commands of Pulse Pal 2 and 3, firmware 21 and 22. After our handshake both count in 50 µs."""

import math
from collections.abc import Iterable, Iterator
from enum import IntEnum

from ..pulses import mask_of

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
