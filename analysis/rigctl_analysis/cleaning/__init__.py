"""Steps on a whole recording, by MNE, before it is averaged."""

from rigctl_analysis.cleaning.components import remove_components
from rigctl_analysis.cleaning.filters import butterworth, notch
from rigctl_analysis.cleaning.sensors import interpolate, sss

__all__ = ["butterworth", "interpolate", "notch", "remove_components", "sss"]
