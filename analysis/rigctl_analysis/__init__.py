"""Source analysis of MEG and EEG averages. The names in `__all__` are the public API: docs/python-api.md."""

from importlib import import_module
from typing import TYPE_CHECKING

from rigctl_analysis.errors import AnalysisError

if TYPE_CHECKING:
    from .api import dipole_cloud, fit_moving_dipole, fit_sources, scan_sources
    from .inverse.source_model import Source, Step

__all__ = [
    "AnalysisError",
    "Source",
    "Step",
    "dipole_cloud",
    "fit_moving_dipole",
    "fit_sources",
    "scan_sources",
]


def __getattr__(name: str) -> object:
    # On demand, so that importing one subpackage does not load the compiler and all the others.
    if name in __all__:
        return getattr(import_module("rigctl_analysis.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
