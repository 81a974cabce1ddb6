"""Numbers read off waveforms and trials."""

from .channels import (
    VirtualChannel,
    field_power_channels,
    field_power_weights,
    global_field_power,
    noisy_channels,
    virtual_channel,
)
from .contrasts import effective_trials, weighted_sum
from .habituation import FEWEST_BINS, Decay, DecayScores, decay_scores, fit_decay
from .peaks import Peak, skewed_gaussian_peak, spline_peak
from .psychophysics import Psi, Psychometric, Staircase, chance_of_report, fit_psychometric, sensitivity
from .rhythms import RhythmSums
from .sensors import NOISE_BAND, SensorCheck, check_sensors
from .steady_state import fourier_weights, neighbouring_power
from .trials import Spectrogram, spectrogram, synchronisation, trial_snr
