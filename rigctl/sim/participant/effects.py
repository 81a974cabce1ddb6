"""What the studies found: attention, habituation, suppression and the map of the hand."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

STUDY_BLOCK = 12.0  # minutes, over which the tabled moments were averaged


@dataclass(frozen=True)
class Decay:
    """Q(t) = final + (initial - final) exp(-t / tau), with t in minutes."""

    initial: float
    final: float
    tau: float

    def at(self, minutes: float) -> float:
        return self.final + (self.initial - self.final) * math.exp(-minutes / self.tau)

    @property
    def block_mean(self) -> float:
        spans = STUDY_BLOCK / self.tau
        return self.final + (self.initial - self.final) * (1 - math.exp(-spans)) / spans


# The column means of Hoechstetter's table 4.4, in nAm. Both end at the ignored level, as most of its fits do.
# The gap between the two curves is the whole effect of attention: there is no further factor.
IGNORED = Decay(initial=15.4, final=4.8, tau=2.9)
ATTENDED = Decay(initial=18.1, final=4.8, tau=7.1)

# Table 5.2: (together - the larger alone) / the smaller alone, which is what is left of the smaller.
SURVIVING = {"SI, one finger": 0.08, "SI, two fingers": 0.33, "SII": 0.06}

# Buchner: metres along the central sulcus from the index finger, with I-III 11.4 mm and III-V 9.6 mm.
FINGERS = {"thumb": 5.7e-3, "index": 0.0, "middle": -5.7e-3, "ring": -10.5e-3, "little": -15.3e-3}
LITTLE_FINGER = 0.8  # table 5.2: its response to a touch, relative to the thumb's


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Their sizes in one person. The decays are factors on the tabled SII waveforms."""

    ignored: Decay
    attended: Decay
    surviving: dict[str, float]
    fingers: dict[str, float]

    @classmethod
    def varied(cls, vary: Callable[[float, float], float]) -> Self:
        """`vary(mean, most)` draws a value within the factor `most` of the mean."""
        unit = IGNORED.block_mean
        final, pace, hand = vary(IGNORED.final / unit, 1.2), vary(1, 1.4), vary(1, 1.25)
        return cls(
            ignored=Decay(IGNORED.initial / unit, final, pace * IGNORED.tau),
            attended=Decay(vary(ATTENDED.initial / unit, 1.17), final, pace * vary(ATTENDED.tau, 1.3)),
            surviving={pair: vary(share, 1.5) for pair, share in SURVIVING.items()},
            fingers={finger: hand * offset for finger, offset in FINGERS.items()},
        )

    def habituation(self, attending: bool, seconds: float) -> float:
        return (self.attended if attending else self.ignored).at(seconds / 60)

    def left_of_weaker(self, region: str, same_finger: bool) -> float:
        """When two responses meet in one region of one hemisphere."""
        if region == "SI":
            return self.surviving["SI, one finger" if same_finger else "SI, two fingers"]
        return self.surviving.get(region, 1.0)

    def describe(self) -> dict[str, Any]:
        decays = {"ignored": self.ignored, "attended": self.attended}
        return {
            "attention_ratio": self.attended.block_mean / self.ignored.block_mean,
            "habituation": {
                name: {"initial": decay.initial, "final": decay.final, "tau_min": decay.tau}
                for name, decay in decays.items()
            },
            "surviving_share": self.surviving,
            "fingers_mm": {finger: round(offset * 1e3, 3) for finger, offset in self.fingers.items()},
        }
