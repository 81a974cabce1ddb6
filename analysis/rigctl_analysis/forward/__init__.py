"""What the sensors see of a current dipole in a spherical head. SI units, head frame."""

from rigctl_analysis.forward.interface import LeadFields
from rigctl_analysis.forward.model import HeadModel
from rigctl_analysis.forward.sphere import Sphere, head_sphere

__all__ = ["HeadModel", "LeadFields", "Sphere", "head_sphere"]
