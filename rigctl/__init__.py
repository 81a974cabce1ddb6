"""Stimulate, record, average and localise, for studies of touch with MEG and EEG.

read_session   opens a session's folder, as MNE objects and tables
analyze        averages and fits a recording by a protocol
simulate       makes a session on simulated hardware, without the waiting
connect        runs a session whose stimuli your own script asks for

These do what the `rigctl` command does. Only the names in `__all__` are public.
"""

from typing import TYPE_CHECKING, Any

from .errors import Failure, Refusal, Stopped

if TYPE_CHECKING:
    from .api.connection import Connection, Delivery, connect
    from .api.functions import Session, analyze, read_session, simulate

__all__ = [
    "Connection",
    "Delivery",
    "Failure",
    "Refusal",
    "Session",
    "Stopped",
    "analyze",
    "connect",
    "read_session",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """Late, since every command and every process of a session imports this package."""
    if name not in __all__:
        raise AttributeError(f"module 'rigctl' has no attribute {name!r}")
    from .api import connection, functions

    return getattr(functions if name in functions.__all__ else connection, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
