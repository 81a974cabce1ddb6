"""Drivers for trigger boxes, valves and stimulators, each with an emulator. Needs only pyserial."""

from .clock import VirtualClock
from .devices.bbtk import BBTK
from .devices.bpod_valves import BpodValves
from .devices.byte_boxes import MMBTS, BioSemi, TriggerBox
from .devices.cedrus import Cedrus
from .devices.ds5 import DS5
from .devices.firmata import Firmata
from .devices.labjack import LabJack
from .devices.magstim import Magstim
from .devices.nidaq import NIDAQ
from .devices.parallel import Parallel
from .devices.pulsepal import PulsePal
from .devices.rehamove3 import RehaMove3
from .devices.rigbox.driver import Rigbox
from .driver import Driver, Option
from .emulator import EmulatedPort, Emulator
from .errors import DeviceError, HandshakeFailed, Unsupported
from .port import Link, Port
from .pulses import Capabilities, Levels, LineLimit, Press, Pulse, Write, edges, one_at_a_time

__all__ = [
    "BBTK",
    "DS5",
    "MMBTS",
    "NIDAQ",
    "BioSemi",
    "BpodValves",
    "Capabilities",
    "Cedrus",
    "DeviceError",
    "Driver",
    "EmulatedPort",
    "Emulator",
    "Firmata",
    "HandshakeFailed",
    "LabJack",
    "Levels",
    "LineLimit",
    "Link",
    "Magstim",
    "Option",
    "Parallel",
    "Port",
    "Press",
    "Pulse",
    "PulsePal",
    "RehaMove3",
    "Rigbox",
    "TriggerBox",
    "Unsupported",
    "VirtualClock",
    "Write",
    "edges",
    "one_at_a_time",
]
