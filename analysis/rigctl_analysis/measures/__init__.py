"""Numbers read off waveforms and trials."""

from .channels import VirtualChannel, global_field_power, noisy_channels, virtual_channel
from .contrasts import effective_trials, weighted_sum
from .habituation import FEWEST_BINS, Decay, fit_decay
from .peaks import Peak, skewed_gaussian_peak, spline_peak
from .trials import Spectrogram, spectrogram, synchronisation, trial_snr

__all__ = [
    "FEWEST_BINS",
    "Decay",
    "Peak",
    "Spectrogram",
    "VirtualChannel",
    "effective_trials",
    "fit_decay",
    "global_field_power",
    "noisy_channels",
    "skewed_gaussian_peak",
    "spectrogram",
    "spline_peak",
    "synchronisation",
    "trial_snr",
    "virtual_channel",
    "weighted_sum",
]
