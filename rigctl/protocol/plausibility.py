"""Values that are allowed, and more likely a slip of the unit than meant."""

from collections.abc import Iterator

from .protocol import Protocol
from .units import show_current, show_time

# By key of a stimulus, the least that is usual.
_LEAST = {"current": (1e-4, show_current), "width": (1e-5, show_time), "duration": (1e-3, show_time)}
# By channel type, the range of a limit that rejects some trials and not all.
_USUAL_LIMITS = {"grad": (1e-12, 1e-8), "mag": (1e-13, 1e-9), "eeg": (1e-6, 1e-2), "eog": (1e-6, 1e-2)}
_LARGEST_MULTIPLE = 5


def doubts_about(protocol: Protocol) -> Iterator[str]:
    for name, stimulus in protocol.stimuli.items():
        for key, (least, show) in _LEAST.items():
            if isinstance(value := getattr(stimulus, key), float) and 0 < value < least:
                yield f"stimuli.{name}.{key} is only {show(value)}. Check its unit."
        for key in ("current", "power"):
            if isinstance(weights := getattr(stimulus, key), dict) and (
                (total := sum(weights.values())) > _LARGEST_MULTIPLE
            ):
                yield f"stimuli.{name}.{key} is {total:g} times the threshold. Check it."
    if protocol.analysis is None:
        return
    for key in ("amplitude", "step"):
        for kind, limit in getattr(protocol.analysis.reject, key).by_type().items():
            low, high = _USUAL_LIMITS[kind]
            if not low <= limit <= high:
                effect = "every trial" if limit < low else "no trial"
                yield f"analysis.reject.{key}.{kind} would reject {effect}. Check its unit."
