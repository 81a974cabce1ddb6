"""All that was put into the signal, in the form of truth.json."""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from .cortex import Event
from .head import Sphere
from .person import Person
from .sources import Source


class _Condition(NamedTuple):
    attending: bool
    sites: tuple[str, ...]
    strengths: tuple[float, ...]


def describe_person(person: Person) -> dict[str, Any]:
    return {
        "id": person.name,
        "thresholds": person.thresholds,
        "latency_factor": person.latency,
        "size_factors": person.sizes,
    }


def describe_sources(events: list[Event], sphere: Sphere) -> list[dict[str, Any]]:
    """The sources that have answered, those of the most often felt site first."""
    counts: Counter[_Condition] = Counter()
    gains: defaultdict[Source, defaultdict[_Condition, float]] = defaultdict(lambda: defaultdict(float))
    answering: defaultdict[str, dict[Source, None]] = defaultdict(dict)  # by site, in order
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
            sphere,
            [site for site in sites if source in answering[site]],
            [
                condition._asdict() | {"count": count, "mean_gain": gains[source][condition] / count}
                for condition, count in counts.most_common()
                if condition in gains[source]
            ],
        )
        for source in dict.fromkeys(source for site in sites for source in answering[site])
    ]


def _condition(event: Event) -> _Condition:
    sites, strengths = zip(*sorted((each.site, abs(each.strength)) for each in event.sensations), strict=True)
    return _Condition(event.attending, sites, strengths)


def _describe(
    source: Source, sphere: Sphere, sites: list[str], responses: list[dict[str, Any]]
) -> dict[str, Any]:
    area, waveform = source.area, source.waveform
    sign = math.copysign(1, waveform.peak)
    times = np.arange(math.ceil(waveform.end * 1e3) + 1) / 1e3
    return {
        "name": source.name,
        "kind": source.kind,
        "position_mm": (sphere.at(area.position) * 1e3).round(3).tolist(),
        "orientation": (sign * area.orientation).round(6).tolist(),
        "hemisphere": area.hemisphere,
        "sites": sites,
        "peak_latency_ms": round(waveform.peak_ms, 3),
        "peak_nAm": round(abs(waveform.peak) * responses[0]["mean_gain"], 3),
        "responses": responses,
        "waveform_nAm": (sign * waveform.curve(times.clip(waveform.start, waveform.end))).round(4).tolist(),
    }
