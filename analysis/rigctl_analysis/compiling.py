"""How the inner loops are compiled: once for each installation, and with a word to whoever waits."""

import logging
import multiprocessing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Loops become vector instructions only if sums may be reordered and division never raises.
_FREEDOMS = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """It runs without holding up other threads."""
    return cast(Function, numba.njit(cache=True, fastmath=_FREEDOMS, **_OPTIONS)(function))


def compiled_exactly(function: Function) -> Function:
    """For a recursion, whose result must not depend on how its samples are cut into chunks."""
    return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))


def compiled_part(function: Function) -> Function:
    """For what only compiled code calls, which saves much compiling. A call from Python crashes."""
    return cast(Function, numba.njit(fastmath=_FREEDOMS, no_cpython_wrapper=True, **_OPTIONS)(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    has_spoken = multiprocessing.parent_process() is not None  # a session speaks for its processes

    def on_start(self, started: Any) -> None:
        if not self.has_spoken and started.data["dispatcher"].py_func.__module__.startswith("rigctl"):
            self.has_spoken = True
            logging.getLogger("rigctl").warning(
                "Compiling numerical code. Each part needs this once after installing."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
