"""A fitted dipole."""

from dataclasses import dataclass, field

from rigctl_analysis.forward.numerics import Array


@dataclass(frozen=True)
class Dipole:
    """SI units, head frame. The moment is never negative: the orientation carries the sign."""

    latency: float
    position: tuple[float, float, float]
    orientation: tuple[float, float, float]
    moment: float
    gof: float  # the share of the whitened field's power that it explains, 0 to 1
    confidence_volume: float  # of the ellipsoid that holds the position with 95 % confidence
    snr: float
    covariance: Array = field(compare=False, repr=False)  # of the position, 3 × 3

    def as_json(self) -> dict[str, float | list[float]]:
        return {
            "latency_ms": self.latency * 1e3,
            "position_mm": [value * 1e3 for value in self.position],
            "orientation": list(self.orientation),
            "moment_nAm": self.moment * 1e9,
            "gof_percent": self.gof * 100,
            "confidence_volume_mm3": self.confidence_volume * 1e9,
            "snr": self.snr,
        }
