"""The virtual participant's thresholds, for a simulated session that was given none."""

from rigctl.protocol.protocol import Protocol
from rigctl.protocol.thresholds import SiteThresholds, Thresholds, thresholds_text

from .participant import Person


def virtual_thresholds(protocol: Protocol, subject: str) -> Thresholds | None:
    own = Person.called(subject).thresholds
    currents = {name: f"{own[name] * 1e3:g} mA" for name in ("sensory", "motor", "pain")}
    sites = {
        site: SiteThresholds.model_validate(
            {"motor_power": f"{own['motor_power']:g} %"} if stimulus.kind == "tms" else currents
        )
        for stimulus in protocol.delivered().values()
        for site in stimulus.sites
        if stimulus.follows_thresholds
    }
    if not sites:
        return None
    return Thresholds.parse(thresholds_text(subject, True, sites), "the virtual participant's thresholds")
