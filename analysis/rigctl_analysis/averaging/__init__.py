"""Chunks of samples and events in, running averages out. The result does not depend on chunk size."""

from .averager import Averager
from .causes import Cause
from .detection import Response
from .rejection import REASONS
from .settings import VOLTAGE_TYPES, Filter, Settings
from .stream import Artifacts, BadSpan, Event, EventChunk, Outcome
