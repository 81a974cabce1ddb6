"""The compiler settings that the models and the fits share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile once per installation, and run without holding up other threads."""
    # Loops become vector instructions only if sums may be reordered and division never raises.
    freedoms = {"reassoc", "contract", "arcp", "nsz"}
    return cast(
        Function, numba.njit(cache=True, nogil=True, fastmath=freedoms, error_model="numpy")(function)
    )
