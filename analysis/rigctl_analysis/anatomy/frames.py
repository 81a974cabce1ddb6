"""The frames in which a position is reported."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..forward.surface import transformed

# FreeSurfer's own matrix, and the pooled icbm2tal of Lancaster et al. Shifts are in metres.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0, 0, 0, 1],
    ]
)
MNI152_TO_TALAIRACH = np.array(
    [
        [0.9357, 0.0029, -0.0072, -1.0423e-3],
        [-0.0065, 0.9396, -0.0726, -1.3940e-3],
        [0.0103, 0.0752, 0.8967, 3.6475e-3],
        [0, 0, 0, 1],
    ]
)


@dataclass(frozen=True, eq=False)
class Frames:
    """Affines from the head frame, by name: "mni" and "talairach", and with an MRI "mri" and "scanner"."""

    affines: dict[str, Array]
    basis: str  # of the way to MNI

    def to(self, frame: str, positions: Array) -> Array:
        return transformed(self.affines[frame], positions)

    def from_(self, frame: str, positions: Array) -> Array:
        return transformed(np.linalg.inv(self.affines[frame]), positions)

    def describe(self, position: Array | tuple[float, ...]) -> dict[str, list[float]]:
        return {
            f"{frame}_mm": (self.to(frame, np.asarray(position)) * 1e3).tolist() for frame in self.affines
        }


def standard_frames(to_mni305: Array) -> dict[str, Array]:
    to_mni = MNI305_TO_MNI152 @ to_mni305
    return {"mni": to_mni, "talairach": MNI152_TO_TALAIRACH @ to_mni}
