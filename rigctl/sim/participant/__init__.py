"""The virtual participant: what MEG and EEG sensors see of a person who feels stimuli."""

from .head import load_sensors
from .person import Person, Sensation
from .signals import Participant
