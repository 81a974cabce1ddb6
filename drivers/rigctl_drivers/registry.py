"""Finds a driver by the name that a rig file gives it."""

from .devices.biosemi import BioSemi
from .devices.triggerbox import TriggerBox
from .driver import Driver

_BUILT_IN: dict[str, type[Driver]] = {"biosemi": BioSemi, "triggerbox": TriggerBox}


def driver_names() -> list[str]:
    return sorted(_BUILT_IN)


def find_driver(name: str) -> type[Driver]:
    """Raises `KeyError` if there is none of that name."""
    return _BUILT_IN[name]
