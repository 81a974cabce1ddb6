"""Runs the methods that a protocol asks for under `[analysis]`, and writes what they find."""

from .apply import apply_methods
from .cleaning import clean
from .findings import Findings
from .live import LiveSources
from .tables import FILES

__all__ = ["FILES", "Findings", "LiveSources", "apply_methods", "clean"]
