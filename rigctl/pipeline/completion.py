"""The last stage of every analysis: all that waits for the whole recording."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import mne
import numpy as np
from numpy.typing import NDArray

from .averaging import AveragingRun, Pipeline
from .cleaned import CleanedRun
from .contrasts import contrast_conditions, study_findings
from .methods import apply_methods
from .results import Results, evoked_picks
from .summary import results_of, side_of_condition

_FEWEST_TRIALS = 15

Progress = Callable[[str, float], None]


def complete_analysis(pipeline: Pipeline, progress: Progress = lambda *_: None) -> Results:
    finished = pipeline.finish(functools.partial(progress, "Averaging"))
    analysis = finished.job.protocol.analysis
    assert analysis
    if analysis.wants_cleaning and finished.averager.accepted:
        finished = CleanedRun(finished, progress)
    results = results_of(finished)
    results = replace(results, contrasts=contrast_conditions(analysis, results.conditions))
    evokeds = [evoked for evoked in results.evokeds() if evoked.nave >= _FEWEST_TRIALS]
    if analysis.wants_methods:
        findings = apply_methods(
            analysis,
            evokeds,
            results.covariance,
            {name: side_of_condition(finished.job.protocol, name) for name in results.conditions},
            trials=functools.partial(_trials, finished),
            halves={evoked.comment: _halves(finished, evoked) for evoked in evokeds if evoked.nave > 1},
            progress=lambda _, share: progress("Source analysis", share),
        )
        if few := [name for name, c in results.conditions.items() if 0 < c.accepted < _FEWEST_TRIALS]:
            findings.warnings.append(
                f"No source analysis of {', '.join(few)}: it needs {_FEWEST_TRIALS} trials."
            )
        results = replace(results, findings=findings)
    return replace(results, study=study_findings(analysis, finished, results, progress))


def _trials(finished: AveragingRun, condition: str) -> Iterator[NDArray[np.float64]]:
    picks = evoked_picks(finished.averager.info)
    return (epoch[picks] for event, epoch in finished.accepted_epochs() if event.condition == condition)


def _halves(finished: AveragingRun, whole: mne.Evoked) -> tuple[mne.Evoked, mne.Evoked]:
    odd, even = whole.copy(), whole.copy()
    odd.data, even.data = finished.averager.halves(whole.comment)[:, evoked_picks(finished.averager.info)]
    odd.nave, even.nave = (whole.nave + 1) // 2, whole.nave // 2
    return odd, even
