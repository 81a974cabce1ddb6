"""What a person feels, and what sets one person apart from another. The subject ID decides all of it."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit

from rigctl_analysis.arrays import Array

_KINDS = ("touch", "electric", "tms")
BODY_SIDES = ("left", "right")
OTHER_SIDE = {"left": "right", "right": "left"}


@dataclass(frozen=True)
class Sensation:
    time: float  # seconds from sample 0, at the skin
    site: str  # side-part[-phalanx]
    kind: str
    strength: float  # touch: valves open; electric: signed amperes; tms: percent of output

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise ValueError(f"{self.kind!r} is not a kind of sensation; use one of {', '.join(_KINDS)}")
        if self.side not in BODY_SIDES:
            raise ValueError(f"the site {self.site!r} must begin with left- or right-")
        if not (math.isfinite(self.time) and math.isfinite(self.strength)):
            raise ValueError(f"time and strength must be finite: {self}")
        if self.strength < 0 and self.kind != "electric":
            raise ValueError(f"only a current can be negative: {self}")

    @property
    def side(self) -> str:
        return self.site.partition("-")[0]

    @property
    def part(self) -> str:
        return self.site.partition("-")[2].partition("-")[0]


STUDY_BLOCK = 12.0  # minutes, over which the tabled moments were averaged


@dataclass(frozen=True)
class HabituationCurve:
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
IGNORED = HabituationCurve(initial=15.4, final=4.8, tau=2.9)
ATTENDED = HabituationCurve(initial=18.1, final=4.8, tau=7.1)

# Table 5.2: (together - the larger alone) / the smaller alone, which is what is left of the smaller.
SURVIVING = {"SI, one finger": 0.08, "SI, two fingers": 0.33, "SII": 0.06}

# Buchner: metres along the central sulcus from the index finger, with I-III 11.4 mm and III-V 9.6 mm.
FINGERS = {"thumb": 5.7e-3, "index": 0.0, "middle": -5.7e-3, "ring": -10.5e-3, "little": -15.3e-3}
LITTLE_FINGER = 0.8  # table 5.2: its response to a touch, relative to the thumb's


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Attention, habituation, suppression and the map of the hand, at their sizes in one person.

    The decays are factors on the tabled SII waveforms.
    """

    ignored: HabituationCurve
    attended: HabituationCurve
    surviving: dict[str, float]
    fingers: dict[str, float]

    @classmethod
    def varied(cls, vary: Callable[[float, float], float]) -> Self:
        """`vary(mean, most)` draws a value within the factor `most` of the mean."""
        unit = IGNORED.block_mean
        final, pace, hand = vary(IGNORED.final / unit, 1.2), vary(1, 1.4), vary(1, 1.25)
        return cls(
            ignored=HabituationCurve(IGNORED.initial / unit, final, pace * IGNORED.tau),
            attended=HabituationCurve(
                vary(ATTENDED.initial / unit, 1.17), final, pace * vary(ATTENDED.tau, 1.3)
            ),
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


MEAN_THRESHOLDS = {"sensory": 2.3e-3, "motor": 6.8e-3, "pain": 18e-3, "motor_power": 47.0}
PSYCHOMETRIC_WIDTH = 0.015  # of the threshold: a pulse 5 % above it is reported 97 times in 100
# In a task the stimulus comes unannounced, so the function is shallower, and some are missed.
WIDTH_IN_A_TASK, LAPSES = 0.06, 0.02
PLACES = [(region, hemisphere) for region in ("SI", "SII") for hemisphere in BODY_SIDES]


@dataclass(frozen=True, eq=False, kw_only=True)
class Traits:
    """What a realistic person has and an ideal one lacks."""

    head_size: Array  # against fsaverage, along x, y and z
    head_shape: int  # the seed of the skull's shape
    skull: float  # S/m
    depths: dict[tuple[str, str], float]  # the factor on each place's distance from the centre
    tilts: dict[tuple[str, str], float]  # radians by which its direction leaves the tangent plane
    sizes: dict[tuple[str, str], float]  # a further factor on each place's moments
    parietal_shift: Array
    parietal_direction: Array
    alpha_frequency: float
    alpha: float  # the factor on the usual rhythm
    mu: float
    blinks: float  # a minute

    @classmethod
    def varied(cls, vary: Callable[[float, float], float], deviations: Callable[[int], Array]) -> Self:
        return cls(
            head_size=vary(0.96, 1.04) * 1.04 ** deviations(3),
            head_shape=round(1e6 * vary(1, 10)),
            skull=vary(0.008, 1.8),
            depths={place: 1 + 0.06 * deviations(1)[0] for place in PLACES},
            tilts={place: math.radians(30) * deviations(1)[0] for place in PLACES},
            sizes={place: vary(1, 1.4) if place[0] == "SII" else 1.0 for place in PLACES}
            | dict.fromkeys((("PPC", side) for side in BODY_SIDES), vary(1, 2.5)),
            parietal_shift=0.12 * deviations(3),
            parietal_direction=np.array([1.0, 0.0, 0.0]) + 2 * deviations(3),
            alpha_frequency=vary(10, 1.15),
            alpha=vary(1, 2.2),
            mu=vary(1, 2.2),
            blinks=vary(8, 1.7),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Person:
    name: str | None
    thresholds: dict[str, float]  # at every site: amperes, and motor_power in percent of a TMS unit's output
    latency: float  # the factor on every latency
    sizes: dict[str, float]  # the factor on the moments of each region
    shifts: dict[tuple[str, str], Array]  # of each place, in the unit sphere
    turns: dict[tuple[str, str], Array]  # added to its direction
    effects: Effects | None
    traits: Traits | None

    @classmethod
    def called(cls, name: str | None, *, effects: bool = True, ideal: bool = False) -> Self:
        """None is the average person. Ideal people differ less than real ones, and have no `traits`."""
        rng = np.random.default_rng(list(hashlib.sha256((name or "").encode()).digest()))

        def deviations(count: int) -> Array:
            """From -1 to 1, which are two standard deviations: nobody is too odd to be measured."""
            return np.zeros(count) if name is None else np.clip(rng.normal(size=count) / 2, -1, 1)

        def vary(mean: float, most: float) -> float:
            return mean * float(most ** deviations(1)[0])

        person = cls(
            name=name,
            thresholds={key: float(f"{vary(mean, 1.18):.2g}") for key, mean in MEAN_THRESHOLDS.items()},
            latency=vary(1, 1.08 if ideal else 1.14),
            sizes={"SI": vary(1, 1.2 if ideal else 1.85), "SII": vary(1, 1.5 if ideal else 2.1)},
            shifts={place: (0.07 if ideal else 0.09) * deviations(3) for place in PLACES},
            turns={place: 0.2 * deviations(3) for place in PLACES},
            effects=Effects.varied(vary),
            traits=None if ideal else Traits.varied(vary, deviations),
        )
        return person if effects else replace(person, effects=None)

    @property
    def head_size(self) -> Array | None:
        return self.traits.head_size if self.traits else None

    def chance_to_notice(self, sensation: Sensation) -> float:
        if sensation.kind != "electric":
            return 1 - LAPSES
        return float(
            (1 - LAPSES) * expit((abs(sensation.strength) / self.thresholds["sensory"] - 1) / WIDTH_IN_A_TASK)
        )

    def reports(self, sensation: Sensation, chance: float) -> set[str]:
        """One `chance` from 0 to 1 serves all thresholds, so nobody reports pain and no sensation."""
        if sensation.kind == "touch":
            return {"sensory"} if sensation.strength else set()
        electric = {name: name for name in ("sensory", "motor", "pain")}
        keys = {"motor": "motor_power"} if sensation.kind == "tms" else electric
        excess = {report: abs(sensation.strength) / self.thresholds[key] - 1 for report, key in keys.items()}
        return {report for report in keys if chance < expit(excess[report] / PSYCHOMETRIC_WIDTH)}
