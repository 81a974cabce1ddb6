"""Chunks of samples and events in, running averages out. The result does not depend on chunk size."""

from .averager import Averager
from .epochs import Artifacts, BadSpan, Event, EventChunk, Outcome
from .rejection import REASONS
from .settings import Filter, Settings
