"""The single equivalent current dipole, and the noise that it is fitted against."""

from rigctl_analysis.dipole.fitter import DipoleFitter
from rigctl_analysis.dipole.noise import baseline_noise, shrink
from rigctl_analysis.dipole.result import Dipole

__all__ = ["Dipole", "DipoleFitter", "baseline_noise", "shrink"]
