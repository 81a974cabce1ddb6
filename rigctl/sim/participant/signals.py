"""Responses, artefacts and noise summed into one stream of samples, and the truth of what went in."""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import mne
import numpy as np

from rigctl_analysis.arrays import Array

from .artefacts import Body, StimulusArtefacts
from .context import BETA, IPSILATERAL_SHARE, MU, Situation
from .cortex import EXTENTS, Area, Cortex, Percept, SourceResponse, TrueSource, TrueSources
from .head import RealisticHead, SampleArray, SphericalHead
from .interference import Interference
from .movement import MovingHead, can_be_tracked
from .noise import BackgroundNoise
from .person import BODY_SIDES, Person, Sensation
from .recorded import RecordedNoise
from .transients import Transients

# Everything random is drawn in blocks of this many samples, so the size of a read cannot change a value.
BLOCK = 500
NANO = 1e-9
_ONE_IMPRESSION = 0.1  # seconds within which pulses are noticed together or not at all


class Participant:
    """A person under the sensors of `info`, which comes from `load_sensors`. Not safe across threads.

    `seed` decides the noise and `person`, a subject ID, everything else. Without `effects` there is no
    attention, habituation, suppression or somatotopy. An `ideal` person is what a fit in a sphere assumes, in
    a quiet lab. `noise` is a real recording by these sensors, which takes the place of all simulated noise.
    `skull_conductivity` is in S/m. Under MEG a realistic person moves and has `head_coils`.
    `self.info` is what the lab knows of its sensors.
    """

    def __init__(
        self,
        info: mne.Info,
        seed: int,
        *,
        person: str | None = None,
        effects: bool = True,
        ideal: bool = False,
        noise: SampleArray | None = None,
        mains: float = 50.0,
        skull_conductivity: float | None = None,
        head_coils: bool | None = None,
    ) -> None:
        self.person = Person.called(person, effects=effects, ideal=ideal)
        self._sfreq: float = info["sfreq"]
        traits, skull = self.person.traits, skull_conductivity
        *rngs, moving_rng = np.random.default_rng(seed).spawn(9)
        noise_rng, body_rng, pickup_rng, coil_rng, self._report_rng, placing_rng, lab_rng, jitter_rng = rngs
        self.head = head = (
            RealisticHead(
                info,
                traits.skull if skull is None else skull,
                np.random.default_rng(traits.head_shape),
                placing_rng,
            )
            if traits
            else SphericalHead(info, skull)
        )
        self._noise = (
            BackgroundNoise(head, traits, noise_rng) if noise is None else RecordedNoise(noise, noise_rng)
        )
        self._body = Body(head, traits, body_rng) if noise is None else None
        self._lab = Interference(head, mains, lab_rng) if traits and noise is None else None
        self._artefacts = StimulusArtefacts(head, pickup_rng, coil_rng)
        self.info = self._lab.info if self._lab else info
        self.moving: MovingHead | None = None
        if (bool(self._lab) if head_coils is None else head_coils) and can_be_tracked(head):
            self.moving = MovingHead(head, self.info, moving_rng, restless=bool(traits))
            self.info = self.moving.info

        sources = TrueSources(self.person, head.sphere.radius)
        self._cortex = Cortex(sources, self.person.effects, jitter_rng)
        columns = zip(
            *((area.position, area.orientation, EXTENTS[area.region]) for area in sources.areas), strict=True
        )
        centres, patterns = head.patches(*map(np.array, columns))
        self._centres = dict(zip(sources.areas, centres, strict=True))
        self._patterns = dict(zip(sources.areas, patterns * NANO, strict=True))

        self._evoked = Transients(self._sfreq)
        self._spontaneous = Transients(self._sfreq)
        self._unread: SampleArray = np.empty((0, info["nchan"]), np.float32)
        self._position = 0
        self._envelopes = Transients(self._sfreq)  # of the sensorimotor rhythms
        self._situation, self._attended_at = Situation(), -math.inf

    def instruct(self, attending: bool, situation: Situation | None = None) -> None:
        """Begin a block, rested. Until told otherwise, the person ignores the stimuli."""
        self._situation = situation or Situation()
        self._cortex.instruct(attending, self._situation)

    def reports(self, sensation: Sensation) -> set[str]:
        """Which of "sensory", "motor" and "pain" the person says this pulse was. It is not felt by asking."""
        return self.person.reports(sensation, self._report_rng.random())

    def feel(self, sensation: Sensation) -> bool:
        """Respond to a stimulus, and return whether it is noticed in a task.

        The part of the response that has been read already is lost.
        """
        self._artefacts.add(sensation, self._evoked)
        self._add(self._cortex.miss(sensation.time))
        is_new, self._attended_at = sensation.time - self._attended_at > _ONE_IMPRESSION, sensation.time
        is_noticed = (
            self._situation.asks
            and is_new
            and self._report_rng.random() < self.person.chance_to_notice(sensation)
        )
        self._add(answers := self._cortex.respond(sensation, is_reported=is_noticed))
        if answers and self._cortex.context.stirs_the_rhythms(sensation):
            shares = [IPSILATERAL_SHARE if side == sensation.side else 1.0 for side in BODY_SIDES]
            for rhythm, waveform in zip(np.eye(2), (MU, BETA), strict=True):
                self._envelopes.add(sensation.time, waveform, np.kron(rhythm, shares))
        return is_noticed

    def _add(self, answers: list[SourceResponse]) -> None:
        for answer in answers:
            pattern, time = self._patterns[area := answer.source.area], answer.sensation.time
            if self.moving:
                pattern = pattern + self.moving.change_of_field(
                    time, self._centres[area], NANO * area.orientation
                )
            self._evoked.add(time + answer.lag, answer.source.waveform, answer.gain * pattern)

    def slip(self, after: float) -> None:
        """The head slides by 10 mm, once, as soon after this time as nothing of it has been drawn."""
        assert self.moving
        self.moving.motion.slipped_at = min(self.moving.motion.slipped_at, after + 2 * BLOCK / self._sfreq)

    def read(self, n: int) -> SampleArray:
        """The next `n` samples, as (sample, channel) in SI units."""
        samples = np.empty((n, self._unread.shape[1]), np.float32)
        filled = 0
        while filled < n:
            if not len(self._unread):
                self._unread = self._resting_block(self._position + filled)
            part, self._unread = self._unread[: n - filled], self._unread[n - filled :]
            samples[filled : filled + len(part)] = part
            self._modulate(samples[filled : filled + len(part)], self._position + filled)
            filled += len(part)
        self._add(self._cortex.miss((self._position + n) / self._sfreq))
        self._evoked.mix_into(samples, self._position)
        if self._lab:
            self._lab.silence_dead(samples)
        self._position += n
        return samples

    def truth(self) -> dict[str, Any]:
        """The content of truth.json, for what has been felt so far."""
        person, effects = self.person, self.person.effects
        return {
            "sources": describe_sources(self._cortex.events, self._centres),
            **self.head.describe(),
            "channels": {"bad": list(self.info["bads"]), "poor": self._lab.poor if self._lab else []},
            **self._describe_movement(),
            "person": {
                "id": person.name,
                "thresholds": person.thresholds,
                "latency_factor": person.latency,
                "size_factors": person.sizes,
            },
            "effects": effects.describe() if effects else None,
        }

    def _modulate(self, samples: SampleArray, first: int) -> None:
        """The noise was drawn before the stimuli that change its rhythms were known."""
        if not self._envelopes:
            return
        self._envelopes.mix_into(change := np.zeros((len(samples), 4), np.float32), first)
        if isinstance(self._noise, BackgroundNoise) and len(self._noise.rhythm_modes):
            activity = self._noise.rhythms[first % BLOCK :][: len(samples)]
            samples += np.einsum("tm,mc->tc", change * activity, self._noise.rhythm_modes)

    def _describe_movement(self) -> dict[str, Any]:
        if self.moving is None:
            return {}
        motion, seconds = self.moving.motion, range(int(self._position / self._sfreq) + 1)
        shifts = [(motion.offsets(second)[:3] * 1e3).round(2).tolist() for second in seconds]
        slip = motion.slipped_at if math.isfinite(motion.slipped_at) else None
        return {"head_movement": {"slipped_at_s": slip, "shift_each_second_mm": shifts}}

    def _resting_block(self, first: int) -> SampleArray:
        block = self._noise.draw(first, BLOCK)
        if self._body:
            self._body.live_until((first + BLOCK) / self._sfreq, self._spontaneous)
            self._spontaneous.mix_into(block, first)
        if self._lab:
            self._lab.add_to(block, first)
        if self.moving:
            self.moving.add_coils(block, first)
        return block


class _Condition(NamedTuple):
    attending: bool
    sites: tuple[str, ...]
    strengths: tuple[float, ...]


def describe_sources(events: list[Percept], centres: dict[Area, Array]) -> list[dict[str, Any]]:
    """The sources that have answered, those of the most often felt site first."""
    counts: Counter[_Condition] = Counter()
    gains: defaultdict[TrueSource, defaultdict[_Condition, float]] = defaultdict(lambda: defaultdict(float))
    answering: defaultdict[str, dict[TrueSource, None]] = defaultdict(dict)  # by site, in order
    felt: Counter[str] = Counter()
    for event in events:
        counts[condition := _condition(event)] += 1
        felt.update(condition.sites)
        for answer in event.answers:
            gains[answer.source][condition] += answer.gain
            answering[answer.sensation.site][answer.source] = None
    sites = [site for site, _ in felt.most_common()]
    return [
        _describe(
            source,
            centres[source.area],
            [site for site in sites if source in answering[site]],
            [
                condition._asdict() | {"count": count, "mean_gain": gains[source][condition] / count}
                for condition, count in counts.most_common()
                if condition in gains[source]
            ],
        )
        for source in dict.fromkeys(source for site in sites for source in answering[site])
    ]


def _condition(event: Percept) -> _Condition:
    sites, strengths = zip(*sorted((each.site, abs(each.strength)) for each in event.sensations), strict=True)
    return _Condition(event.attending, sites, strengths)


def _describe(
    source: TrueSource, centre: Array, sites: list[str], responses: list[dict[str, Any]]
) -> dict[str, Any]:
    area, waveform = source.area, source.waveform.blurred(source.jitter)
    sign = math.copysign(1, waveform.peak)
    times = np.arange(math.ceil(waveform.end * 1e3) + 1) / 1e3
    return {
        "name": source.name,
        "kind": source.kind,
        "position_mm": (centre * 1e3).round(3).tolist(),
        "orientation": (sign * area.orientation).round(6).tolist(),
        "hemisphere": area.hemisphere,
        "sites": sites,
        "peak_latency_ms": round(waveform.peak_ms, 3),
        "peak_nAm": round(abs(waveform.peak) * responses[0]["mean_gain"], 3),
        "responses": responses,
        "waveform_nAm": (sign * waveform.curve(times.clip(waveform.start, waveform.end))).round(4).tolist(),
    }
