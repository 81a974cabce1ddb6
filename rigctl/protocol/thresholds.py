"""A participant's thresholds, per site."""

from typing import Annotated

from pydantic import Field

from .fields import SiteName
from .files import Document, Table
from .units import Current

THRESHOLD_NAMES = ("sensory", "motor", "pain")


class SiteThresholds(Table):
    sensory: Current | None = None
    motor: Current | None = None
    pain: Current | None = None


class Thresholds(Document):
    subject: str
    simulated: Annotated[bool, Field(strict=True)] = False
    sites: dict[SiteName, SiteThresholds]

    def weighted(self, site: str, weights: dict[str, float]) -> float:
        total = 0.0
        for name, weight in weights.items():
            value: float | None = getattr(self.sites.get(site), name, None)
            if value is None:
                raise self.refusal(f"sites.{site}.{name}", "the protocol needs this threshold. Measure and add it.")
            total += weight * value
        return round(total, 12)
