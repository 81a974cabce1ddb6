"""Methods that look for sources without a model of them."""

from rigctl_analysis.scans.eigenmaps import Eigenmaps, eigenmaps
from rigctl_analysis.scans.oppelt_scholz import Scan, oppelt_scholz
from rigctl_analysis.scans.through_mne import CurrentMap, MneScans

__all__ = ["CurrentMap", "Eigenmaps", "MneScans", "Scan", "eigenmaps", "oppelt_scholz"]
