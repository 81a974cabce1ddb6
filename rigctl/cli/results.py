"""Results in a few lines."""

from collections.abc import Iterable

from rigctl.pipeline.results import Results
from rigctl.views.words import condition_words

from .output import say


def print_results(results: Results, warnings: Iterable[str] = ()) -> None:
    for condition in results.conditions.values():
        say(condition_words(condition))
    for warning in results.warnings(warnings):
        say(f"Warning: {warning}")
