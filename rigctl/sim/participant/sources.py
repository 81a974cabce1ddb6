"""Where the cortex answers a stimulus, and with what waveform."""

from dataclasses import dataclass

import numpy as np

from .head import Array
from .sensation import Sensation
from .transients import Waveform


@dataclass(frozen=True)
class Area:
    hemisphere: str
    position: tuple[float, float, float]  # in the unit sphere
    direction: tuple[float, float, float]  # of a positive moment

    @property
    def orientation(self) -> Array:
        """The tangential part of the direction: the moments come from MEG, which sees no other."""
        radial = np.array(self.position) / np.linalg.norm(self.position)
        tangential: Array = self.direction - radial * (radial @ self.direction)
        return tangential / np.linalg.norm(tangential)


# Positions: Hoechstetter, table 3.2. Directions: the Aalto thesis, table 1, mirrored for the left.
SI = {
    "left": Area("left", (-0.50, 0.03, 0.56), (-0.5, -0.7, -0.3)),
    "right": Area("right", (0.48, 0.06, 0.60), (0.5, -0.7, -0.3)),
}
SII = {
    "left": Area("left", (-0.455, 0.065, 0.32), (0.3, 0.2, 0.8)),
    "right": Area("right", (0.455, 0.065, 0.32), (-0.3, 0.2, 0.8)),
}
AREAS = (*SI.values(), *SII.values())

# Knots are (ms, nAm).
WAVEFORMS = {
    # Hoechstetter, tables 4.2 and 4.3: one valve, ignored.
    "touch": {
        "SI": Waveform((15, 0), (21, -1.5), (27, 0), (43, 16), (54, 9), (62, 7), (100, 0)),
        "SIIc": Waveform((36, 0), (50, -3.5), (76, 13), (110, 4), (170, 0)),
        "SIIi": Waveform((42, 0), (56, -2), (83, 8), (117, 2.5), (177, 0)),
    },
    # The Aalto thesis, table 2, and Papadelis, table 1: the median nerve at 150 % of the motor threshold.
    "electric": {
        "SI": Waveform((15, 0), (20, -8.1), (31, 7), (38, 4), (45, 6), (100, 0)),
        "SIIc": Waveform((55, 0), (96, 39.9), (135, 12), (200, 0)),
        "SIIi": Waveform((58, 0), (99, 35), (138, 10.5), (203, 0)),
    },
}


@dataclass(frozen=True)
class Source:
    name: str
    kind: str
    area: Area

    @property
    def waveform(self) -> Waveform:
        return WAVEFORMS[self.kind][self.name]


def sources_of(sensation: Sensation) -> list[Source]:
    if sensation.kind not in WAVEFORMS:
        return []
    opposite = "right" if sensation.side == "left" else "left"
    areas = {"SI": SI[opposite], "SIIc": SII[opposite], "SIIi": SII[sensation.side]}
    return [Source(name, sensation.kind, area) for name, area in areas.items()]
