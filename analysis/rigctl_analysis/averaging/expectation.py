"""Where and when a somatosensory response can be expected. A test that looks there needs far fewer trials."""

from contextlib import suppress
from itertools import product
from typing import NamedTuple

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
_SII_MOMENT, _SII_COURSE = 20e-9, ((0.055, 0.08, 0.16), (0.0, 1.0, 0.0))  # Hoechstetter 2001, chapter 4
_HALF_WEIGHT = 0.3  # of the strongest expected pattern's power
_UNEXPECTED = 0.06  # the weight that any other pattern keeps


class Expected(NamedTuple):
    """Over all channels of a recording."""

    fields: Array  # (pattern, channel): of any sources in SI and SII, on both sides
    typical: Array  # of both SII at their peak, which points upwards after touch and current alike


def expected_fields(info: mne.Info) -> Expected | None:
    """None without sensor positions."""
    (hand, *others), (sii,) = AREAS["SI"].centres, AREAS["SII"].centres
    centres = np.array([sii, hand, *others])
    places = np.stack([centres, centres * (-1, 1, 1)])[:, :, None] + _AROUND
    fields = np.zeros((*places.shape, info["nchan"]))  # (side, centre, place, axis, channel)
    for modality in FIFF_KINDS:
        with suppress(AnalysisError):
            head = SphereForward(info, None, modality)
            positions = head.confine(head.sphere.origin + head.sphere.radius * places.reshape(-1, 3))
            fields[..., head.picks] = head.readings(positions).reshape(*places.shape, -1) @ head.mixing.T
    if not fields.any():
        return None
    fields[:, 2:] *= _BEYOND_THE_HAND
    return Expected(
        fields.reshape(-1, info["nchan"]), _SII_MOMENT * fields[:, 0, :, 2].mean(axis=1).sum(axis=0)
    )


def typical_course(times: Array) -> Array:
    return np.asarray(np.interp(times, *_SII_COURSE))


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
