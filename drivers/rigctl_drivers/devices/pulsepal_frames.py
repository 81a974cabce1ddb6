"""The commands of Pulse Pal 2, as of firmware 21."""

import math
from collections.abc import Iterable
from enum import IntEnum

from ..pulses import mask_of

TICK = 50e-6
VOLT_STEP = 20 / 4096
HANDSHAKE = b"\xd5\x48"
ABORT = b"\xd5\x50"
DISCONNECT = b"\xd5\x51"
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
    CUSTOM_LOOP = 16
    RESTING_VOLTAGE = 17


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
    return b"\xd5\x4d" + bytes([mask_of(channels)])


def count_parameters(data: bytes) -> int:
    """How many parameters a write sets. The device acknowledges each."""
    count = start = 0
    while data.startswith(_SET, start):
        count += 1
        start += 4 + _size(data[start + 2])
    return count
