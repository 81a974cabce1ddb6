"""Where and when a somatosensory response can be expected. A test that looks there needs far fewer trials."""

from contextlib import suppress
from itertools import product

import mne
import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.areas import AREAS
from ..forward.channels import FIFF_KINDS
from ..forward.model import SphereForward

_AROUND = 0.08 * np.array(list(product((-1, 0, 1), repeat=3)))  # of the head's radius
_BEYOND_THE_HAND = 0.4  # the weight of the rest of SI
# SI and SII are largest from 40 to 100 ms: the share of their power at these times.
_POWER_AT = ((0.03, 0.05, 0.09, 0.15), (0.6, 1.0, 1.0, 0.2))
_HALF_WEIGHT = 0.3  # of the strongest expected pattern's power
_UNEXPECTED = 0.06  # the weight that any other pattern keeps


def expected_fields(info: mne.Info) -> Array | None:
    """(pattern, channel): of sources in SI and SII on both sides. None without sensor positions."""
    (hand, *others), sii = AREAS["SI"].centres, AREAS["SII"].centres
    centres = np.array([hand, *sii, *others])
    places = np.vstack([centres, centres * (-1, 1, 1)])[:, None] + _AROUND
    weights = np.tile(np.where(np.arange(len(centres)) <= len(sii), 1, _BEYOND_THE_HAND), 2)
    fields = np.zeros((len(places), 3 * len(_AROUND), info["nchan"]))
    for modality in FIFF_KINDS:
        with suppress(AnalysisError):
            head = SphereForward(info, None, modality)
            positions = head.confine(head.sphere.origin + head.sphere.radius * places.reshape(-1, 3))
            fields[..., head.picks] = head.readings(positions).reshape(*fields.shape[:2], -1) @ head.mixing.T
    return (weights[:, None, None] * fields).reshape(-1, info["nchan"]) if fields.any() else None


def expected_courses(times: Array) -> Array:
    """(pattern, time)"""
    return np.diag(np.sqrt(np.interp(times, *_POWER_AT)))


def favouring(whitener: Array, expected: Array | None) -> Array:
    """The noise's precision, with less weight on what is not expected. `whitener` is (rank, dimensions)."""
    if expected is None or not (seen := expected @ whitener.T).any():
        return whitener.T @ whitener
    power, patterns = np.linalg.eigh(seen.T @ seen)
    rows, share = patterns.T @ whitener, power / power[-1]
    return np.asarray(rows.T * (share / (share + _HALF_WEIGHT) + _UNEXPECTED) @ rows)
