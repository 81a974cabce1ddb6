"""How strongly each source answers a sensation, and the record of what has answered."""

import math
from collections import Counter, defaultdict
from typing import Any

from .head import Sphere
from .sensation import Sensation
from .sources import Source, sources_of

THRESHOLDS = {"sensory": 2.3e-3, "motor": 6.8e-3, "pain": 18e-3}


class Cortex:
    """Sees every sensation in turn, so whatever depends on state or history belongs in `respond`."""

    def __init__(self) -> None:
        self.thresholds = dict(THRESHOLDS)
        self._sites: defaultdict[Source, Counter[str]] = defaultdict(Counter)
        self._gains: defaultdict[Source, Counter[float]] = defaultdict(Counter)

    def respond(self, sensation: Sensation) -> dict[Source, float]:
        """The sources that answer, each with the factor on its waveform."""
        drive = self._drive(sensation)
        gains = dict.fromkeys(sources_of(sensation), drive) if drive else {}
        for source, gain in gains.items():
            self._sites[source][sensation.site] += 1
            self._gains[source][gain] += 1
        return gains

    def describe(self, sphere: Sphere) -> list[dict[str, Any]]:
        """The sources that have answered, those of the most often felt site first."""
        ranked = sorted(self._sites, key=lambda source: -max(self._sites[source].values()))
        return [self._describe(source, sphere) for source in ranked]

    def _drive(self, sensation: Sensation) -> float:
        if sensation.kind != "electric":
            return math.sqrt(sensation.strength)  # four valves double the response
        sensory, saturating = self.thresholds["sensory"], 1.5 * self.thresholds["motor"]
        recruited = (abs(sensation.strength) - sensory) / (saturating - sensory)
        return math.sqrt(min(max(recruited, 0.0), 1.0))

    def _describe(self, source: Source, sphere: Sphere) -> dict[str, Any]:
        area, waveform = source.area, source.waveform
        [(usual_gain, _)] = self._gains[source].most_common(1)
        return {
            "name": source.name,
            "kind": source.kind,
            "position_mm": (sphere.at(area.position) * 1e3).round(3).tolist(),
            "orientation": (area.orientation * math.copysign(1, waveform.peak)).round(6).tolist(),
            "hemisphere": area.hemisphere,
            "sites": [site for site, _ in self._sites[source].most_common()],
            "peak_latency_ms": float(waveform.peak_ms),
            "peak_nAm": round(abs(waveform.peak) * usual_gain, 3),
        }
