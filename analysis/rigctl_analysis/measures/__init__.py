"""Numbers read off waveforms and trials."""

from rigctl_analysis.measures.channels import (
    VirtualChannel,
    global_field_power,
    noisy_channels,
    virtual_channel,
)
from rigctl_analysis.measures.peaks import Peak, skewed_gaussian_peak, spline_peak
from rigctl_analysis.measures.trials import Spectrogram, spectrogram, synchronisation, trial_snr

__all__ = [
    "Peak",
    "Spectrogram",
    "VirtualChannel",
    "global_field_power",
    "noisy_channels",
    "skewed_gaussian_peak",
    "spectrogram",
    "spline_peak",
    "synchronisation",
    "trial_snr",
    "virtual_channel",
]
