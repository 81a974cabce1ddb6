"""Finds a driver by the name that a rig file gives it."""

from importlib.metadata import entry_points

from .devices.bbtk import BBTK
from .devices.bpod_valves import BpodValves
from .devices.byte_boxes import MMBTS, BioSemi, TriggerBox
from .devices.cedrus import Cedrus
from .devices.firmata import Firmata
from .devices.labjack import LabJack
from .devices.magstim import Magstim
from .devices.nidaq import NIDAQ
from .devices.parallel import Parallel
from .devices.pulsepal import PulsePal
from .devices.rehamove3 import RehaMove3
from .devices.rigbox.driver import Rigbox
from .driver import Driver
from .errors import Unsupported

_GROUP = "rigctl.drivers"
_BUILT_IN: dict[str, type[Driver]] = {
    "bbtk": BBTK,
    "biosemi": BioSemi,
    "bpod-valves": BpodValves,
    "cedrus": Cedrus,
    "firmata": Firmata,
    "labjack": LabJack,
    "magstim": Magstim,
    "mmbts": MMBTS,
    "nidaq": NIDAQ,
    "parallel": Parallel,
    "pulsepal": PulsePal,
    "rehamove3": RehaMove3,
    "rigbox": Rigbox,
    "triggerbox": TriggerBox,
}


def driver_names() -> list[str]:
    return sorted({*_BUILT_IN, *entry_points(group=_GROUP).names})


def find_driver(name: str) -> type[Driver]:
    """Raises `KeyError` if there is none of that name, and `Unsupported` if a lab's own cannot be loaded."""
    # Built-in names come first, so that installing a package cannot change what a rig file means.
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    targets = {entry.value: entry for entry in entry_points(group=_GROUP, name=name)}
    if not targets:
        raise KeyError(name)
    if len(targets) > 1:
        raise Unsupported(f"{' and '.join(sorted(targets))} both claim the name {name}: uninstall one")
    [(target, entry)] = targets.items()
    try:
        driver = entry.load()
    except Exception as error:
        raise Unsupported(f"the driver {name} cannot be loaded from {target}: {error}") from error
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise Unsupported(f"the driver {name} names {target}, which is no subclass of rigctl_drivers.Driver")
    return driver
