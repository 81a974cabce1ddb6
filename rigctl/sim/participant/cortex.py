"""Where a person's sources lie, their waveforms, and how they respond to each sensation."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rigctl_analysis.arrays import Array

from .context import MISMATCH, OMISSION, REPORTED, Context, Situation
from .head import mirror_for
from .person import BODY_SIDES, FINGERS, LITTLE_FINGER, OTHER_SIDE, Effects, Person, Sensation
from .transients import Waveform

# In the unit sphere: Hoechstetter, table 3.2.
POSITIONS = {
    ("SI", "left"): (-0.50, 0.03, 0.56),
    ("SI", "right"): (0.48, 0.06, 0.60),
    ("SII", "left"): (-0.455, 0.065, 0.32),
    ("SII", "right"): (0.455, 0.065, 0.32),
}
# All that follows is for the right hemisphere. Directions of a positive moment: the Aalto thesis, table 1.
DIRECTIONS = {"SI": (0.5, -0.7, -0.3), "SII": (-0.3, 0.2, 0.8)}
TOWARDS_THE_THUMB = (0.7, 0.35, -0.6)  # Buchner: outwards, forwards and down
BRAIN_STEM, UP_THE_BRAIN_STEM = (0.0, -0.05, -0.35), (0.25, 0.1, 1.0)
CROWN = 1.07  # Buchner: the P22 lies 5 mm further out than the N20
AREA_1_BEHIND = 5e-3  # metres
AREA_1_TURN = np.radians(30)  # Papadelis: its field map against that of the N20
PARIETAL = (0.33, -0.27, 0.6)  # Hoechstetter, 2.3.4: behind SI and medial to it
# The radius of each region's active cortex, in metres, where a head has extended sources.
EXTENTS = {"SI": 0.007, "area 1": 0.005, "P22": 0.005, "SII": 0.009, "PPC": 0.01, "brain stem": 0.003}


@dataclass(frozen=True, eq=False)
class Area:
    region: str
    hemisphere: str
    position: Array  # in the unit sphere
    orientation: Array  # of a positive moment

    @property
    def place(self) -> tuple[str, str]:
        return self.region, self.hemisphere


def areas_of(person: Person, hemisphere: str, head_radius: float) -> dict[str, Area]:
    """By region, and within SI by finger. "SI" itself is the index finger's."""
    mirror, traits = mirror_for(hemisphere), person.traits

    def placed(region: str) -> Area:
        place = region, hemisphere
        usual = np.array(POSITIONS[place])
        position = _unit(usual + person.shifts[place]) * np.linalg.norm(usual)
        position *= traits.depths[place] if traits else 1
        direction = mirror * DIRECTIONS[region] + person.turns[place]
        return Area(region, hemisphere, position, _tangent(direction, position))

    si = placed("SI")
    outwards, eccentricity = _unit(si.position), np.linalg.norm(si.position)

    def beside_si(direction: ArrayLike, metres: float) -> Array:
        angle = metres / (eccentricity * head_radius)
        along: Array = eccentricity * _tangent(direction, outwards)
        return np.asarray(np.cos(angle) * si.position + np.sin(angle) * along)

    areas = {"SI": si, "SII": placed("SII")}
    for finger in FINGERS:
        if person.effects and (offset := person.effects.fingers[finger]):
            position = beside_si(mirror * TOWARDS_THE_THUMB, offset)
            areas[finger] = Area("SI", hemisphere, position, _tangent(si.orientation, position))
    area_1 = CROWN * beside_si(si.orientation, AREA_1_BEHIND)
    sideways = mirror[0] * np.cross(si.orientation, outwards)
    turned = np.cos(AREA_1_TURN) * si.orientation + np.sin(AREA_1_TURN) * sideways
    early = [
        Area("area 1", hemisphere, area_1, _tangent(turned, area_1)),
        Area("P22", hemisphere, CROWN * si.position, outwards),
        Area("brain stem", hemisphere, np.array(BRAIN_STEM), _unit(mirror * UP_THE_BRAIN_STEM)),
    ]
    if traits:
        crowns = {  # Buchner: the P22 has a map of the hand too
            f"P22 {name}": Area("P22", hemisphere, CROWN * area.position, _unit(area.position))
            for name, area in areas.items()
            if name in FINGERS
        }
        areas = {name: _tilted(area, traits.tilts[area.place]) for name, area in areas.items()} | crowns
        position = mirror * _unit(PARIETAL + traits.parietal_shift) * np.linalg.norm(PARIETAL)
        areas["PPC"] = Area(
            "PPC", hemisphere, position, _tangent(mirror * traits.parietal_direction, position)
        )
    return areas | {area.region: area for area in early}


def _tilted(area: Area, angle: float) -> Area:
    return replace(area, orientation=np.cos(angle) * area.orientation + np.sin(angle) * _unit(area.position))


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _tangent(direction: ArrayLike, position: Array) -> Array:
    """The tabled moments come from MEG, which sees only this part of a direction."""
    radial, vector = _unit(position), np.asarray(direction, dtype=np.float64)
    return _unit(vector - radial * (radial @ vector))


BACK_OF_THE_HAND = ("dorsum", "hand")

# The average person's responses. Knots are (ms, nAm).
# Hoechstetter, tables 4.2 and 4.3: one valve, averaged over 12 minutes of ignoring it.
TOUCH = {
    "SI": Waveform((15, 0), (21, -1.5), (27, 0), (43, 16), (54, 9), (62, 7), (100, 0)),
    "SIIc": Waveform((36, 0), (43, -0.8), (50, -3.5), (76, 13), (110, 4), (170, 0)),
    "SIIi": Waveform((42, 0), (49, -0.5), (56, -2), (83, 8), (117, 2.5), (177, 0)),
    "PPC": Waveform((60, 0), (112, 6), (190, 0)),  # section 2.3.5: the weakest, at 105 to 127 ms
}
# The Aalto thesis, table 2, at 150 % of the motor threshold; latencies also from Papadelis and Buchner.
NERVE = {
    "SI": Waveform((15, 0), (20, -8.1), (25, 0), (31, 7), (38, 4), (45, 6), (100, 0)),
    "SIIc": Waveform((55, 0), (96, 39.9), (135, 12), (200, 0)),
    "SIIi": Waveform((58, 0), (99, 35), (138, 10.5), (203, 0)),
    "PPC": Waveform((50, 0), (92, 14), (170, 0)),
    "P22": Waveform((17, 0), (19, 1), (22, 5), (28, -1.5), (36, 0)),
    "brain stem": Waveform((11, 0), (14, 14), (18, -4), (26, 0)),
}
MEDIAN_NERVE = NERVE | {"area 1": Waveform((22, 0), (25, -2.5), (29, 0))}
# Elbert: SI is nearly alone at 62 ms and SII at 122 ms, and each swings back afterwards.
DORSUM = {
    "SI": Waveform((18, 0), (24, -3), (34, 0), (70, 25), (122, 0), (165, -8), (260, 0)),
    "SIIc": Waveform((56, 0), (66, 2), (110, 30), (170, 0), (215, -8), (320, 0)),
    "SIIi": Waveform((63, 0), (73, 1.3), (117, 20), (177, 0), (222, -5), (327, 0)),
    "PPC": Waveform((55, 0), (100, 10), (190, 0)),
}
# The Aalto thesis, table 2, which gives sizes and no signs. SIIc is the SII under the coil.
TMS = {
    "SI": Waveform((8, 0), (16, 33.7), (45, -10.3), (100, 0)),
    "SIIc": Waveform((9, 0), (16, 26.8), (30, 4), (46, 18.4), (90, 0), (144, -17.9), (230, 0)),
    "SIIi": Waveform((10, 0), (16, 17.1), (33, -13.6), (63, 12.3), (88, -11.4), (160, 0)),
}


def waveforms_of(sensation: Sensation) -> dict[str, Waveform]:
    """By the name of the source."""
    if sensation.kind == "touch":
        return TOUCH
    if sensation.kind == "tms":
        return TMS if sensation.part == "si" else {}
    if sensation.part in BACK_OF_THE_HAND:
        return DORSUM
    return MEDIAN_NERVE if sensation.part == "wrist" else NERVE


@dataclass(frozen=True)
class TrueSource:
    name: str
    kind: str
    area: Area
    waveform: Waveform
    jitter: float  # the standard deviation of its latency from trial to trial, in seconds


LATENCY_JITTER = 0.05  # of the latency of the main peak
SIZE_JITTER = 0.25  # of the logarithm


class TrueSources:
    def __init__(self, person: Person, head_radius: float) -> None:
        self._person = person
        self._areas = {side: areas_of(person, side, head_radius) for side in BODY_SIDES}
        self._own_waveforms: dict[tuple[Waveform, str], Waveform] = {}
        self.areas = [area for areas in self._areas.values() for area in areas.values()]

    def of(self, sensation: Sensation) -> list[TrueSource]:
        """SI first, then SIIc and SIIi."""
        sources, person = [], self._person
        for name, usual in waveforms_of(sensation).items():
            if name == "PPC" and not person.traits:
                continue
            area = self._area(name, sensation)
            if (key := (usual, area.hemisphere)) not in self._own_waveforms:
                size = person.sizes["SII" if area.region == "SII" else "SI"]
                size *= person.traits.sizes.get(area.place, 1.0) if person.traits else 1.0
                self._own_waveforms[key] = usual.scaled(person.latency, size)
            waveform = self._own_waveforms[key]
            jitter = LATENCY_JITTER * waveform.peak_ms / 1e3 if person.traits else 0.0
            sources.append(TrueSource(name, sensation.kind, area, waveform, jitter))
        return sources

    def further(self, name: str, waveform: Waveform, sensation: Sensation) -> TrueSource:
        """A response that only its context calls for, in the opposite SII."""
        area = self._area("SIIc", sensation)
        if (key := (waveform, area.hemisphere)) not in self._own_waveforms:
            self._own_waveforms[key] = waveform.scaled(self._person.latency, self._person.sizes["SII"])
        return TrueSource(name, sensation.kind, area, self._own_waveforms[key], 0.0)

    def drive(self, sensation: Sensation) -> float:
        """The factor on the waveforms that comes from the stimulus alone."""
        thresholds, strength = self._person.thresholds, abs(sensation.strength)
        if sensation.kind == "touch":
            is_weaker = self._person.effects and sensation.part == "little"
            return math.sqrt(strength) * (LITTLE_FINGER if is_weaker else 1)  # four valves double it
        if sensation.kind == "tms":
            return _recruited(strength, 0.5 * thresholds["motor_power"], 1.2 * thresholds["motor_power"])
        return _recruited(strength, thresholds["sensory"], 1.5 * thresholds["motor"])

    def _area(self, name: str, sensation: Sensation) -> Area:
        # A nerve crosses to the other hemisphere; a coil acts on the one beneath it.
        hemisphere = sensation.side if sensation.kind == "tms" else OTHER_SIDE[sensation.side]
        areas = self._areas[OTHER_SIDE[hemisphere] if name == "SIIi" else hemisphere]
        if name == "SI":
            return areas.get(sensation.part, areas["SI"])
        if name == "P22":
            return areas.get(f"P22 {sensation.part}", areas["P22"])
        return areas["SII" if name in ("SIIc", "SIIi") else name]


def _recruited(strength: float, first: float, full: float) -> float:
    return math.sqrt(min(max((strength - first) / (full - first), 0.0), 1.0))


TOGETHER = 0.01  # seconds within which two sensations are one event


@dataclass(frozen=True)
class SourceResponse:
    sensation: Sensation
    source: TrueSource
    gain: float  # the factor on the source's waveform
    lag: float = 0.0  # seconds by which it is later than usual

    @property
    def size(self) -> float:
        return self.gain * abs(self.source.waveform.peak)


@dataclass(frozen=True)
class Percept:
    attending: bool
    sensations: tuple[Sensation, ...]
    answers: tuple[SourceResponse, ...]


class Cortex:
    """How the response to a sensation depends on the task, on the past and on what else is felt."""

    def __init__(self, sources: TrueSources, effects: Effects | None, rng: np.random.Generator) -> None:
        self.events: list[Percept] = []
        self._sources, self._effects, self._rng = sources, effects, rng
        self._attending = False
        self.context = Context(Situation())
        self._first_touch: float | None = None

    def instruct(self, attending: bool, situation: Situation) -> None:
        self._attending, self._first_touch = attending, None
        self.context = Context(situation if self._effects else Situation())

    def miss(self, now: float) -> list[SourceResponse]:
        """What to add for a stimulus that was expected by now."""
        if (missed := self.context.missed(now)) is None or not self._sources.drive(missed):
            return []
        return [SourceResponse(missed, self._sources.further("omission", OMISSION, missed), 1.0)]

    def respond(self, sensation: Sensation, *, is_reported: bool = False) -> list[SourceResponse]:
        """What to add to the signal. A second site takes back the first's answer, and both answer anew."""
        sensations: tuple[Sensation, ...] = (sensation,)
        taken_back, further = [], []
        self.context.note(sensation)
        if (
            self.events
            and abs(sensation.time - self.events[-1].sensations[0].time) < TOGETHER
            and sensation.site not in (each.site for each in self.events[-1].sensations)
        ):
            earlier = self.events.pop()
            sensations = (*earlier.sensations, sensation)
            taken_back = [replace(answer, gain=-answer.gain) for answer in earlier.answers]
        elif self.context.is_a_change(sensation) and self._sources.drive(sensation):
            further.append(self._sources.further("mismatch", MISMATCH, sensation))
        if is_reported and self._effects:
            further.append(self._sources.further("reported", REPORTED, sensation))
        alone = [answer for each in sensations for answer in self._answer_alone(each)]
        answers = [self._jittered(self._suppressed(answer, alone)) for answer in alone]
        answers += [SourceResponse(sensation, source, 1.0) for source in further]
        self.events.append(Percept(self._attending, sensations, tuple(answers)))
        return taken_back + answers

    def _answer_alone(self, sensation: Sensation) -> list[SourceResponse]:
        if not (drive := self._sources.drive(sensation)):
            return []
        habituation = self._habituation(sensation)
        return [
            SourceResponse(
                sensation,
                source,
                drive
                * (habituation if source.area.region == "SII" else 1)
                * self.context.recovery(sensation, source.area.region),
            )
            for source in self._sources.of(sensation)
        ]

    def _jittered(self, answer: SourceResponse) -> SourceResponse:
        if not (jitter := answer.source.jitter):
            return answer
        size = self._rng.lognormal(-(SIZE_JITTER**2) / 2, SIZE_JITTER)
        return replace(answer, gain=answer.gain * size, lag=self._rng.normal(0, jitter))

    def _habituation(self, sensation: Sensation) -> float:
        if not self._effects or sensation.kind != "touch":
            return 1.0
        if self._first_touch is None:
            self._first_touch = sensation.time
        return self._effects.habituation(self._attending, max(sensation.time - self._first_touch, 0))

    def _suppressed(self, answer: SourceResponse, rivals: list[SourceResponse]) -> SourceResponse:
        """In each region of each hemisphere, the largest answer stays whole and the others shrink."""
        area = answer.source.area
        largest = max((r for r in rivals if r.source.area.place == area.place), key=lambda rival: rival.size)
        if not self._effects or largest is answer:
            return answer
        same_finger = largest.sensation.part == answer.sensation.part
        return replace(answer, gain=answer.gain * self._effects.left_of_weaker(area.region, same_finger))
