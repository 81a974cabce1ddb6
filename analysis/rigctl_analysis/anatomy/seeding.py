"""A group's landmarks in MNI space, in place of each head's sphere."""

from collections.abc import Mapping

import numpy as np

from rigctl_analysis.anatomy.frames import Frames
from rigctl_analysis.forward.sphere import ADULT_RADIUS, Sphere

from ..arrays import unit
from ..inverse.seeding import SeedSource


def to_mni(landmarks: Mapping[str, SeedSource], sphere: Sphere, frames: Frames) -> dict[str, SeedSource]:
    """For `mean_landmark`. Places stay in units of a head's radius: that of an adult, from MNI's origin."""
    turn = frames.affines["mni"][:3, :3]
    return {
        name: own._replace(
            place=frames.to("mni", sphere.origin + sphere.radius * own.place) / ADULT_RADIUS,
            axes=unit(own.axes @ turn.T),
        )
        for name, own in landmarks.items()
    }


def from_mni(landmarks: Mapping[str, SeedSource], sphere: Sphere, frames: Frames) -> dict[str, SeedSource]:
    """The group's landmarks in one head, for `seeded` and `aligned`."""
    turn = np.linalg.inv(frames.affines["mni"][:3, :3])
    return {
        name: mean._replace(
            place=(frames.from_("mni", mean.place * ADULT_RADIUS) - sphere.origin) / sphere.radius,
            axes=unit(mean.axes @ turn.T),
        )
        for name, mean in landmarks.items()
    }
