"""All that waits for the whole recording, at the end of a session or for one that is stored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import mne
import numpy as np

from rigctl.acquisition.sensor_positions import recording_age_note
from rigctl.errors import Refusal
from rigctl.storage import names
from rigctl.storage.trial_log import TrialRow, complete, stored_trials, write_trials
from rigctl.storage.writing import grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import REASONS, Event, Outcome
from rigctl_analysis.errors import AnalysisError

from .averaging import AveragingRun, Pipeline
from .cleaning import CleanedRun
from .components import Measure, standard_error
from .inputs import AnalysisInputs
from .methods.habituation import average_bins, times_in_block
from .methods.interface import Progress, cause_of
from .methods.peaks import ComponentPeak
from .methods.refilter import noise_file, refiltered_noise
from .methods.runner import apply_methods
from .methods.steps import side_of_condition
from .paradigms.tables import with_paradigms
from .request import AnalysisRequest
from .results import RESULT_PATTERNS, Results, evoked_picks, write_results
from .summary import contrast_conditions, judged, results_of

if TYPE_CHECKING:
    from .methods.comparisons import ComparisonResults

_FEWEST_TRIALS = 15


def _finished_run(pipeline: Pipeline, progress: Progress) -> AveragingRun:
    finished = pipeline.finish(partial(progress, "Averaging"))
    analysis = finished.job.protocol.analysis
    assert analysis
    if analysis.wants_cleaning and any(o.reason in (None, *REASONS) for o in finished.averager.outcomes):
        return CleanedRun(finished, progress)
    return finished


def trial_outcomes(job: AnalysisRequest) -> tuple[Sequence[Outcome], float]:
    """What became of every trial, and the sampling rate."""
    averager = _finished_run(Pipeline(job), lambda *_: None).averager
    return tuple(averager.outcomes), averager.info["sfreq"]


def accepted_epochs(job: AnalysisRequest) -> tuple[mne.Epochs | None, Sequence[Outcome], float]:
    """The trials that the averages are made of, if any; what became of every trial; and the sampling rate."""
    finished = _finished_run(Pipeline(job), lambda *_: None)
    results, count = results_of(finished), finished.averager.trials_accepted
    if not count:
        return None, results.outcomes, results.info["sfreq"]
    like = results.evokeds()[0]
    data, events = np.empty((count, *like.data.shape)), np.zeros((count, 3), int)
    numbers: dict[str, int] = {}
    for row, (event, data[row]) in enumerate(_epochs(finished)):
        # MNE allows one event a sample.
        events[row, 0] = event.sample + (event.sample in events[:row, 0])
        events[row, 2] = numbers.setdefault(event.condition, len(numbers) + 1)
    epochs = mne.EpochsArray(data, like.info, events, like.tmin, numbers, proj=False, verbose="error")
    epochs.baseline = like.baseline
    return epochs, results.outcomes, results.info["sfreq"]


def complete_analysis(pipeline: Pipeline, progress: Progress = lambda *_: None) -> Results:
    finished = _finished_run(pipeline, progress)
    analysis = finished.job.protocol.analysis
    assert analysis
    results = results_of(finished)
    results = replace(results, contrasts=contrast_conditions(analysis, results.conditions))
    of_pairs = finished.labeller.sorter.selections.keys() - analysis.conditions.keys()  # they overlap
    evokeds = [e for e in results.evokeds() if e.nave >= _FEWEST_TRIALS and e.comment not in of_pairs]
    noise = results.covariance
    if analysis.wants_methods:
        refiltered, doubts = _refiltered_noise(finished, results, progress)
        noise = next(iter(refiltered.values()), noise)
        findings = apply_methods(
            analysis,
            evokeds,
            noise,
            {name: side_of_condition(finished.job.protocol, name) for name in results.conditions},
            trials=partial(_trials, finished),
            halves={evoked.comment: _halves(finished, evoked) for evoked in evokeds if evoked.nave > 1},
            progress=progress,
        )
        findings.covariances = refiltered
        findings.warnings += doubts
        if few := [name for name, c in results.conditions.items() if 0 < c.accepted < _FEWEST_TRIALS]:
            findings.warnings.append(
                f"No source analysis of {', '.join(few)}: it needs {_FEWEST_TRIALS} trials."
            )
        results = replace(results, findings=findings)
    if analysis.contrasts or analysis.components or analysis.habituation or analysis.pairs:
        compared = _compare(finished, results, noise, progress)
        rows = grouped(compared.components if analysis.components or analysis.peaks else [], "condition")
        conditions = {
            name: replace(own, components=tuple(map(Measure.of, rows[name,]))) if (name,) in rows else own
            for name, own in results.conditions.items()
        }
        results = replace(results, comparisons=compared, conditions=conditions)
    is_asked = any(block.response for block in finished.job.protocol.blocks)
    results = with_paradigms(finished, results, _rows_of(finished.job) if is_asked else (), progress)
    return replace(results, overview=judged(results.overview, finished, results.conditions, final=True))


def _refiltered_noise(
    finished: AveragingRun, results: Results, progress: Progress
) -> tuple[dict[str, mne.Covariance], list[str]]:
    """The noise after `refilter` by the name of its file, if there is that key, and any warning."""
    analysis, evokeds = finished.job.protocol.analysis, results.evokeds()
    if not (analysis and evokeds and results.covariance and (file := noise_file(analysis.refilter))):
        return {}, []
    trials = (
        (e.condition, epoch) for e, epoch in _epochs(finished, partial(progress, "Filtering the noise"))
    )
    start = analysis.artifact[1] if analysis.artifact else 0.0
    try:
        return {file: refiltered_noise(analysis.refilter, trials, evokeds[0], results.covariance, start)}, []
    except AnalysisError as error:
        return {}, [f"The noise is that before refilter. {error}"]


def _compare(
    finished: AveragingRun, results: Results, noise: mne.Covariance | None, progress: Progress
) -> "ComparisonResults":
    """A failure costs a warning, and never the session's other results."""
    from .methods.comparisons import Comparison, ComparisonResults

    protocol, evokeds, bins = finished.job.protocol, results.evokeds(), []
    own_head = results.findings.own_head if results.findings else None
    picks = evoked_picks(finished.averager.info, finished.averager.settings)

    def errors(condition: str, title: str, peak: ComponentPeak, weights: Array) -> float | None:
        assert protocol.analysis
        channels = np.zeros(len(finished.averager.types))
        channels[picks] = weights
        return standard_error(finished.averager, protocol.analysis, condition, title, peak, channels)

    try:
        if evokeds and protocol.analysis and (habituation := protocol.analysis.habituation):
            events = (outcome.event for outcome in results.outcomes)
            elapsed = dict(times_in_block(events, protocol, results.info["sfreq"], _rows_of(finished.job)))
            epochs = _epochs(finished, partial(progress, "Averaging by minute"))
            bins = average_bins(epochs, elapsed, evokeds[0], habituation.bin)
        found = Comparison(protocol, evokeds, noise, own_head, bins=bins, errors=errors).measure()
    except Exception as error:  # MNE has no one error for data that do not suit it
        found = ComparisonResults(warnings=[f"The conditions were not compared. {cause_of(error)}"])
    found.minute_averages = bins
    return found


def _rows_of(job: AnalysisRequest) -> Sequence[TrialRow]:
    """The trial log, read only now, since the request of a live session is older than its trials."""
    folder = job.recordings[0].parent
    return job.sent or (stored_trials(folder) if (folder / names.MANIFEST).exists() else ())


def _epochs(
    finished: AveragingRun, progress: Callable[[float], None] = lambda _: None
) -> Iterator[tuple[Event, Array]]:
    """Reads the finished recording again, for its accepted epochs."""
    picks = evoked_picks(finished.averager.info, finished.averager.settings)
    for done, (event, epoch) in enumerate(finished.averager.accepted_epochs(finished.chunks_again())):
        progress(done / finished.averager.trials_accepted)
        yield event, epoch[picks]


def _trials(finished: AveragingRun, condition: str) -> Iterator[Array]:
    return (
        epoch for event, epoch in _epochs(finished) if condition in finished.averager.conditions_of(event)
    )


def _halves(finished: AveragingRun, whole: mne.Evoked) -> tuple[mne.Evoked, mne.Evoked]:
    odd, even = whole.copy(), whole.copy()
    picks = evoked_picks(finished.averager.info, finished.averager.settings)
    odd.data, even.data = finished.averager.halves(whole.comment)[:, picks]
    odd.nave, even.nave = (whole.nave + 1) // 2, whole.nave // 2
    return odd, even


def analyse(job: AnalysisRequest, progress: Progress = lambda *_: None) -> Results:
    return complete_analysis(Pipeline(job), progress)


def _old_sensors(stored: AnalysisInputs, results: Results) -> Iterator[str]:
    """Of its own sensors a session has warned already."""
    if (head := results.overview.head) and head.origin:  # a measured position has replaced theirs
        return
    sensors, info = stored.job.reading.sensors, results.info
    is_given = sensors != (stored.folder and stored.folder.sensors())
    if sensors and is_given and (note := recording_age_note(sensors, stored.job.recordings[0], info)):
        yield note


def analyse_stored(stored: AnalysisInputs, out: Path, progress: Progress) -> Iterator[tuple[Path, Results]]:
    """The first signal's results go into `out`, and each further one's into a folder below it."""
    folders = [out, *(out / key for key in stored.others)]
    if taken := [path for folder in folders for pattern in RESULT_PATTERNS for path in folder.glob(pattern)]:
        raise Refusal(f"{taken[0]} exists already, and results are never overwritten. Choose another --out.")
    if (out / names.MANIFEST).exists() and not (stored.folder and out.samefile(stored.folder.path)):
        raise Refusal(f"{out} is the folder of another session. Choose another --out.")
    results = analyse(stored.job, progress)
    results = results.with_session(
        stored.alarms, [*stored.warnings, *_old_sensors(stored, results)], stored.folder
    )
    if not stored.folder:
        require_events(results, stored.job)
    _store(results, out)
    if stored.rows:
        lags = None if stored.job.sent else results.lags
        complete(stored.rows, results.outcomes, lags, results.info["sfreq"])
        if not (out / names.EVENTS).exists():
            write_trials(out / names.EVENTS, stored.rows)
    yield out, results
    for key, results in analyse_others(stored, out, progress).items():
        yield out / key, results


def analyse_others(
    stored: AnalysisInputs, out: Path, progress: Progress = lambda *_: None
) -> dict[str, Results]:
    """Each further signal, into the folder that is named after its key."""
    found = {}
    for key, job in stored.others.items():
        found[key] = analyse(job, progress).with_session(stored.alarms, stored.warnings, stored.folder)
        _store(found[key], out / key)
    return found


def _store(results: Results, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Refusal(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from None
    write_results(results, folder)


def require_events(results: Results, job: AnalysisRequest) -> None:
    name, notes = job.recordings[0].name, " ".join(results.overview.notes)
    if not results.overview.samples:
        raise Refusal(f"The signal of {name} has no samples. {notes}")
    if not results.outcomes:
        raise Refusal(f"{name} has none of the events that {job.protocol.file} names. {notes}")
    if all(outcome.event.lost == "outside the recording" for outcome in results.outcomes):
        raise Refusal(
            f"The markers of {name} do not overlap its samples in time: their clocks are not related. {notes}"
        )
