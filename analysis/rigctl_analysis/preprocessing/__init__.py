"""What is done to samples before a fit: filters, SSS, ICA, and the cleaning of TMS-evoked EEG."""

from .components import remove_components
from .filters import butterworth, notch
from .sensors import interpolate, sss
from .sound import sound
from .spatial_filter import Filtered, brain_covariance
from .ssp_sir import ssp_sir

__all__ = [
    "Filtered",
    "brain_covariance",
    "butterworth",
    "interpolate",
    "notch",
    "remove_components",
    "sound",
    "ssp_sir",
    "sss",
]
