"""From fields to sources: one dipole, models of several, scans, tomography, and how sure each is."""

from ..arrays import Window
from .dipole import CHI2_95_3D, CLEAR_DIPOLE, Dipole, as_mne
from .field_tomography import Tomogram, tomography
from .fitters import DipoleFitter, GeneralFitter
from .noise import baseline_noise, shrink
from .quick import QuickFit, QuickFitter
from .scans import CurrentMap, Eigenmaps, MneScans, Scan, eigenmaps, oppelt_scholz
from .seeding import SeedSource, aligned, completed, mean_seed, seeded, seeded_fit, seeds_of
from .sequence import fit_steps, withheld_notes
from .sites import SiteSources, fit_sites, site_weights
from .skull import CONDUCTIVITIES, Calibration, calibrate_skull
from .source_model import Side, Source, SourceFit, Step, is_named
from .uncertainty import Chance, Cloud, Stability, against_chance, cloud_of, split_half, stability
from .whitened_forward import Average, SourceGeometry, WhitenedForward, modalities
from .windows import highest_peak, samples_in
