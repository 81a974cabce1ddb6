"""Runs the methods that a protocol asks for under `[analysis]`, and writes what they find."""

from .apply import apply_methods
from .cleaning import clean
from .files import FILES
from .findings import MethodResults
from .live import LiveSources

__all__ = ["FILES", "LiveSources", "MethodResults", "apply_methods", "clean"]
