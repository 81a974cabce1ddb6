"""Results in a few lines."""

from collections.abc import Iterable

from rigctl.session.analysis.results import Results
from rigctl.views.words import check_words, snr_words

from .output import say


def print_results(results: Results, warnings: Iterable[str] = ()) -> None:
    for name, c in results.conditions.items():
        say(
            f"{name}: {c.accepted} of {c.presented} accepted, SNR {snr_words(c.check)}, "
            f"{check_words(c.check)}"
        )
    for warning in results.warnings(warnings):
        say(f"Warning: {warning}")
