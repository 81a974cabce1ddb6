"""EEG channels on four concentric shells: brain, cerebrospinal fluid, skull and scalp."""

from collections.abc import Sequence
from functools import cache

import mne
import numpy as np

from rigctl_analysis.forward.sensors import Sensors, pack
from rigctl_analysis.forward.sphere import Sphere

from ..arrays import Array

RELATIVE_RADII = (0.90, 0.92, 0.97, 1.0)
SPHERE_SKULL_CONDUCTIVITY = 0.004  # S/m


def conductivities(skull: float) -> tuple[float, ...]:
    return 0.33, 1.0, skull, 0.33


def electrode_sensors(
    info: mne.Info, picks: Sequence[int], sphere: Sphere, skull: float
) -> tuple[Sensors, Array]:
    """The electrodes behind these channels, and the matrix from electrodes to channels."""
    # Berg and Scherg: shells act like a uniform sphere with three dipoles, at multiples of the true
    # position. Scaling the electrode the other way does the same, and leaves one dipole and three points.
    multiples, strengths = _berg_parameters(skull)
    weights = strengths / (4 * np.pi * multiples * np.abs(multiples))
    positions = [info["chs"][index]["loc"][:3] - sphere.origin for index in picks]
    electrodes = [np.column_stack([np.outer(1 / multiples, position), weights]) for position in positions]
    return pack(electrodes, np.eye(len(picks)), magnetic=False)


@cache
def _berg_parameters(skull: float) -> tuple[Array, Array]:
    """They do not depend on the head's size. The strengths include the scalp's resistivity."""
    shells = mne.make_sphere_model(
        relative_radii=RELATIVE_RADII, sigmas=conductivities(skull), verbose="error"
    )
    return shells["mu"], shells["lambda"]
