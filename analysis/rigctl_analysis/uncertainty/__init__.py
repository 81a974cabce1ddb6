"""How far a fitted source can be trusted."""

from rigctl_analysis.uncertainty.chance import Chance, against_chance
from rigctl_analysis.uncertainty.cloud import Cloud, cloud_of, monte_carlo
from rigctl_analysis.uncertainty.repeats import Stability, split_half, stability

__all__ = [
    "Chance",
    "Cloud",
    "Stability",
    "against_chance",
    "cloud_of",
    "monte_carlo",
    "split_half",
    "stability",
]
