"""Contrasts as further conditions, for live and final results alike."""

from rigctl.protocol.analysis.comparisons import Comparisons
from rigctl_analysis.measures import effective_trials, weighted_sum

from ..results import Condition


def contrast_conditions(study: Comparisons, conditions: dict[str, Condition]) -> dict[str, Condition]:
    """Those whose parts all have an average. `conditions` must also list those that have none yet."""
    plain = {name: condition for name, condition in conditions.items() if not condition.is_contrast}
    averages = {name: c.average for name, c in plain.items() if c.average is not None}
    found = {}
    for title, contrast in study.contrasts.items():
        weights = contrast.weights(plain)
        if not weights or not weights.keys() <= averages.keys():
            continue
        parts = {name: plain[name] for name in weights}
        shared = [s for s in parts[min(parts)].sources if all(s in c.sources for c in parts.values())]
        trials = max(round(effective_trials(weights, {name: c.accepted for name, c in parts.items()})), 1)
        found[title] = Condition(
            name=title,
            presented=trials,
            accepted=trials,
            average=weighted_sum(weights, averages),
            sources={s: weighted_sum(weights, {n: c.sources[s] for n, c in parts.items()}) for s in shared},
            is_contrast=True,
        )
    return found
