"""Compares the conditions of a recording that has been averaged."""

from collections.abc import Callable
from functools import partial

from rigctl.protocol.analysis.comparisons import Comparisons
from rigctl_analysis.errors import AnalysisError

from ..averaging import AveragingRun
from ..results import Results
from .comparison import Comparison
from .findings import ComparisonResults
from .minutes import average_bins


def study_findings(
    study: Comparisons, finished: AveragingRun, results: Results, progress: Callable[[str, float], None]
) -> ComparisonResults:
    """A failure costs a warning, and never the session's other results."""
    if not (study.contrasts or study.components or study.habituation):
        return ComparisonResults()
    evokeds, minutes = results.evokeds(), []
    if study.habituation and evokeds:
        tell = partial(progress, "Averaging by minute")
        minutes = average_bins(finished, evokeds[0], study.habituation.bin, tell)
    own_head = results.findings.own_head if results.findings else None
    try:
        findings = Comparison(finished.job.protocol, evokeds, results.covariance, own_head).measure(minutes)
    except AnalysisError as error:
        findings = ComparisonResults(warnings=[f"The conditions were not compared. {error}"])
    findings.minute_averages = minutes
    return findings
