"""What the sensors see of a current dipole: in a sphere, local spheres or a BEM. SI units, head frame."""

from .bem import BemHead
from .channels import removed_patterns
from .electrodes import SPHERE_SKULL_CONDUCTIVITY
from .interface import LeadFields
from .local_spheres import LocalSpheres
from .model import SphereForward
from .sphere import ADULT_ORIGIN, ADULT_RADIUS, Sphere, head_sphere

__all__ = [
    "ADULT_ORIGIN",
    "ADULT_RADIUS",
    "SPHERE_SKULL_CONDUCTIVITY",
    "BemHead",
    "LeadFields",
    "LocalSpheres",
    "Sphere",
    "SphereForward",
    "head_sphere",
    "removed_patterns",
]
