"""What the sensors see of a current dipole: in a sphere, local spheres or a BEM. SI units, head frame."""

from .channels import removed_patterns
from .model import LeadFields, SphereForward
from .sensors import SPHERE_SKULL_CONDUCTIVITY
from .shaped import BemHead, LocalSpheres
from .sphere import ADULT_ORIGIN, ADULT_RADIUS, Sphere, head_sphere, sphere_through
