"""The virtual participant: what MEG and EEG sensors see of a person who feels stimuli."""

from .person import Person, Sensation
from .recorded import read_noise
from .sensors import load_sensors
from .signals import Participant
