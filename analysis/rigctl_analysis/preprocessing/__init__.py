"""What is done to samples before a fit: filters, SSS, ICA, and the cleaning of TMS-evoked EEG."""

from .cleaning import butterworth, interpolate, notch, remove_components, sss
from .tms import brain_covariance, decay_patterns, filtered_head, joined, muscle_patterns, sound, ssp_sir
