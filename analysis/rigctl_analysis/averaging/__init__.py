"""Chunks of samples and events in, running averages out. The result does not depend on chunk size."""

from .averager import Averager
from .settings import Filter, Settings
from .trials import Event, Hole, Outcome, Piece

__all__ = ["Averager", "Event", "Filter", "Hole", "Outcome", "Piece", "Settings"]
