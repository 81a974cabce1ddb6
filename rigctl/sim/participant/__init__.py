"""The virtual participant: what MEG and EEG sensors see of a person who feels stimuli."""

from .participant import Participant
from .person import Person
from .sensation import Sensation
from .sensors import load_sensors

__all__ = ["Participant", "Person", "Sensation", "load_sensors"]
