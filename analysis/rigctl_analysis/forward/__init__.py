"""What the sensors see of a current dipole: in a sphere, local spheres or a BEM. SI units, head frame."""

from .bem import BemFields, BemHead
from .channels import removed_patterns
from .model import LeadFields, SphereForward
from .sensors import MU0_OVER_4PI, SPHERE_SKULL_CONDUCTIVITY, coil_sensors, moved_sensors
from .shaped import LocalSpheres
from .sphere import ADULT_ORIGIN, ADULT_RADIUS, Sphere, has_head_shape, head_sphere, sphere_through
from .surface import Layers, Surface
