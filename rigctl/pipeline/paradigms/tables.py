"""Runs these analyses on a finished recording. A failure costs a warning, and never the other results."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from rigctl.storage.trial_log import TrialRow
from rigctl_analysis.arrays import Array

from ..averaging import AveragingRun
from ..methods.interface import Progress, cause_of
from ..results import ParadigmResults, Results
from .behaviour import behaviour_rows
from .clusters import within_person
from .pairs import pair_rows, recovery_rows
from .rhythms import measure_rhythms


def with_paradigms(
    finished: AveragingRun, results: Results, rows: Sequence[TrialRow], progress: Progress
) -> Results:
    analysis = results.protocol.analysis
    assert analysis
    found, conditions, averager = ParadigmResults(), results.conditions, finished.averager

    def trials(title: str) -> Iterator[tuple[list[str], Array]]:
        for done, (event, epoch) in enumerate(averager.accepted_epochs(finished.chunks_again())):
            progress(title, done / averager.trials_accepted)
            yield averager.conditions_of(event), epoch

    @contextmanager
    def attempt(title: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # MNE has no one error for data that do not suit it
            found.warnings.append(f"No {title}. {cause_of(error)}")

    pairs = pair_rows(finished, conditions, results.comparisons.waveforms if results.comparisons else {})
    tables = {
        "behaviour": behaviour_rows(results.protocol, rows),
        "pairs": pairs,
        "recovery": list(recovery_rows(pairs)),
        "steady_state": results.overview.tables["steady_state"],
        "bands": [],
        "clusters": [],
    }
    for key, what in (("pairs", "ratio of pairs"), ("steady_state", "steady-state response")):
        if getattr(analysis, key) and not tables[key]:
            found.warnings.append(f"No {what}: it lacks accepted trials, or a good channel to measure.")
    if analysis.time_frequency:
        with attempt("time-frequency analysis"):
            tables["bands"], found.maps = measure_rhythms(finished, conditions, partial(trials, "Wavelets"))
    for name in analysis.clusters:
        with attempt(f"cluster test of {name}"):
            tables["clusters"] += within_person(finished, name, conditions, partial(trials, "Cluster test"))
    found.tables = {key: table for key, table in tables.items() if table}
    return replace(results, paradigms=found)
