"""Chunks of samples and events in, running averages out. The result does not depend on chunk size."""

from .averager import Averager
from .causes import Cause
from .detection import Response
from .iir import Pass, Sections
from .rejection import REASONS
from .settings import VOLTAGE_TYPES, EpochWindows, Filter, Settings, harmonics
from .stream import Artifacts, BadSpan, Event, EventChunk, Outcome
from .tracking import HeadTracker
