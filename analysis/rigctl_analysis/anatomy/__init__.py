"""From the head frame to a person's MRI, to standard spaces and to atlases. Metres throughout."""

from .atlas import Atlas
from .frames import Frames, from_mni, target_rows, to_mni
from .person import SLICE_AXIS, Anatomy, Mri, reading
from .template import Template, fiducials_of, fit_template
