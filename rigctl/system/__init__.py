"""The one seam for calls that differ between operating systems."""

from .console import alert, has_keyboard, single_keys
from .filesystem import draft_folder, holding, memory_folder, replace
from .processes import QUIET_LIBRARIES, Pipe, SharedFlag, spawn, stop_signals
from .scheduling import awake, give_way, lead_of, take_real_time, uptime
