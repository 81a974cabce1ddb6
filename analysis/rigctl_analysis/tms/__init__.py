"""Cleaning of TMS-evoked EEG. Each step is a matrix over the channels, built from what a brain can make."""

from rigctl_analysis.tms.filtered import Filtered, brain_covariance
from rigctl_analysis.tms.seeded import seeded_fit
from rigctl_analysis.tms.sound import sound
from rigctl_analysis.tms.ssp_sir import ssp_sir

__all__ = ["Filtered", "brain_covariance", "seeded_fit", "sound", "ssp_sir"]
