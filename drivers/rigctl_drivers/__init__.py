"""Drivers for trigger boxes, valves and stimulators, each with an emulator. Needs only pyserial."""

from .devices.biosemi import BioSemi
from .devices.triggerbox import TriggerBox
from .errors import DeviceError, Unsupported

__all__ = ["BioSemi", "DeviceError", "TriggerBox", "Unsupported"]
