"""From fields to sources: one dipole, models of several, scans, tomography, and how sure each is."""

from .chance import Chance, against_chance
from .cloud import Cloud, cloud_of
from .dipole import CHI2_95_3D, Dipole, as_mne
from .eigenmaps import Eigenmaps, eigenmaps
from .general_fitter import GeneralFitter
from .geometry import SourceGeometry
from .noise import baseline_noise
from .oppelt_scholz import Scan, oppelt_scholz
from .quick import CLEAR_DIPOLE, QuickFit, QuickFitter
from .repeats import Stability, split_half, stability
from .seeded_fit import seeded_fit
from .seeding import SeedSource, aligned, mean_seed, seeded, seeds_of
from .sequence import fit_steps
from .skull import Calibration, calibrate_skull
from .source_fit import SourceFit
from .sphere_fitter import DipoleFitter
from .steps import Side, Source, Step, Window
from .through_mne import CurrentMap, MneScans
from .tomography import Tomogram, tomography
from .whitened_forward import Average, WhitenedForward, modalities
from .windows import highest_peak, samples_in

__all__ = [
    "CHI2_95_3D",
    "CLEAR_DIPOLE",
    "Average",
    "Calibration",
    "Chance",
    "Cloud",
    "CurrentMap",
    "Dipole",
    "DipoleFitter",
    "Eigenmaps",
    "GeneralFitter",
    "MneScans",
    "QuickFit",
    "QuickFitter",
    "Scan",
    "SeedSource",
    "Side",
    "Source",
    "SourceFit",
    "SourceGeometry",
    "Stability",
    "Step",
    "Tomogram",
    "WhitenedForward",
    "Window",
    "against_chance",
    "aligned",
    "as_mne",
    "baseline_noise",
    "calibrate_skull",
    "cloud_of",
    "eigenmaps",
    "fit_steps",
    "highest_peak",
    "mean_seed",
    "modalities",
    "oppelt_scholz",
    "samples_in",
    "seeded",
    "seeded_fit",
    "seeds_of",
    "split_half",
    "stability",
    "tomography",
]
