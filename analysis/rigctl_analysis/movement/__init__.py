"""Where the head is in a MEG helmet, and how fields change when it moves.

A position is the 4 × 4 transform from the device's frame to the head's, as MNE's `dev_head_t`.
"""

from .coils import CoilFitter, coil_fields
from .compensation import Compensation
from .ctf import CtfCoils
from .path import HeadPath, Origin, StatedPosition
from .positions import HEAD_CENTRE, displacement, is_position, mean_position, shift_and_turn
from .rigid import RigidCoils
from .signals import CoilSignals, coil_frequencies
