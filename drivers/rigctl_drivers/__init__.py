"""Drivers for trigger boxes, valves and stimulators, each with an emulator. Needs only pyserial."""

from .devices.biosemi import BioSemi
from .devices.ds5 import DS5
from .devices.triggerbox import TriggerBox
from .driver import Driver
from .emulator import Emulator
from .errors import DeviceError, Unsupported
from .options import Option
from .port import Link
from .pulses import Capabilities, Levels, Press, Pulse, Write
from .scripting import edges, one_at_a_time

__all__ = [
    "DS5",
    "BioSemi",
    "Capabilities",
    "DeviceError",
    "Driver",
    "Emulator",
    "Levels",
    "Link",
    "Option",
    "Press",
    "Pulse",
    "TriggerBox",
    "Unsupported",
    "Write",
    "edges",
    "one_at_a_time",
]
