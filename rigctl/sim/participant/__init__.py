"""The virtual participant: what MEG and EEG sensors see of a person who feels stimuli."""

from .participant import Participant
from .sensation import Sensation
from .sensors import load_sensors

__all__ = ["Participant", "Sensation", "load_sensors"]
