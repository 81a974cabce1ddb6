"""Heads beyond one sphere, behind `forward.LeadFields`. SI units, head frame."""

from rigctl_analysis.heads.bem import BemHead
from rigctl_analysis.heads.fitter import SpaceFitter
from rigctl_analysis.heads.layers import Layers
from rigctl_analysis.heads.local_spheres import LocalSpheres
from rigctl_analysis.heads.surface import Surface

__all__ = ["BemHead", "Layers", "LocalSpheres", "SpaceFitter", "Surface"]
