"""From the head frame to a person's MRI, to standard spaces and to atlases. Metres throughout."""

from .atlas import Atlas
from .frames import Frames
from .mri import Mri
from .person import Anatomy, reading
from .seeding import from_mni, to_mni
from .target import HEADER, target_rows
from .template import fiducials_of

__all__ = [
    "HEADER",
    "Anatomy",
    "Atlas",
    "Frames",
    "Mri",
    "fiducials_of",
    "from_mni",
    "reading",
    "target_rows",
    "to_mni",
]
