"""Whether stored thresholds may set the currents of a real session."""

import datetime
import math

from .plan import Plan
from .units import show_time


def vet_thresholds(plan: Plan, subject: str | None) -> list[str]:
    """Refuses those that do not fit. Returns the sites whose thresholds are not from today."""
    thresholds, old = plan.thresholds, []
    used = [
        (site, stimulus)
        for stimulus in plan.protocol.delivered().values()
        for site in stimulus.sites
        if stimulus.follows_thresholds
    ]
    if not (thresholds and used):
        return []
    again = "Measure them with rigctl threshold."
    if thresholds.simulated:
        raise thresholds.refusal(
            "simulated", f"these come from a simulation, and cannot serve a real session. {again}"
        )
    if subject is not None and thresholds.subject != subject:
        is_slip = thresholds.subject.casefold() == subject.casefold()
        cure = "Mind the letter case." if is_slip else again
        raise thresholds.refusal(
            "subject", f'these belong to "{thresholds.subject}", not to "{subject}". {cure}'
        )
    for name, stimulus in used:
        stored, wired = thresholds.sites[name], plan.rig.stimulator_identity(name)
        if stored.stimulator != wired:
            found = f'"{stored.stimulator}"' if stored.stimulator else "a stimulator that is not named"
            raise thresholds.refusal(
                f"sites.{name}.stimulator",
                f'they were found with {found}, and the rig has "{wired}". {again}',
            )
        if stimulus.kind == "electric" and not math.isclose(stored.width or 0, stimulus.width):
            found = show_time(stored.width) if stored.width else "a width that is not given"
            raise thresholds.refusal(
                f"sites.{name}.width",
                f"they were found with {found}, and the protocol has {show_time(stimulus.width)}. {again}",
            )
        if stored.date != datetime.date.today():
            old.append(f"{name} ({stored.date or 'no date'})")
    return list(dict.fromkeys(old))
