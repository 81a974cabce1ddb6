"""Chunks of samples and events in, running averages out. The result does not depend on chunk size."""

from .artifacts import Artifacts
from .averager import Averager
from .rejection import REASONS
from .settings import Filter, Settings
from .trials import BadSpan, Event, EventChunk, Outcome

__all__ = [
    "REASONS",
    "Artifacts",
    "Averager",
    "BadSpan",
    "Event",
    "EventChunk",
    "Filter",
    "Outcome",
    "Settings",
]
