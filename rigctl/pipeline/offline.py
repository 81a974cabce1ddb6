"""Analyses stored recordings into a folder."""

from collections.abc import Iterator
from pathlib import Path

from rigctl.errors import Refusal
from rigctl.storage.trial_log import complete, write_trials

from .averaging import Pipeline
from .completion import Progress, complete_analysis
from .files import PATTERNS, write_results
from .inputs import AnalysisInputs
from .request import AnalysisRequest
from .results import Results


def analyse(job: AnalysisRequest, progress: Progress = lambda *_: None) -> Results:
    return complete_analysis(Pipeline(job), progress)


def analyse_stored(stored: AnalysisInputs, out: Path, progress: Progress) -> Iterator[tuple[Path, Results]]:
    """The first signal's results go into `out`, and each further one's into a folder below it."""
    folders = [out, *(out / key for key in stored.others)]
    if taken := [path for folder in folders for pattern in PATTERNS for path in folder.glob(pattern)]:
        raise Refusal(f"{taken[0]} exists already, and results are never overwritten. Choose another --out.")
    if (out / "session.json").exists() and not (stored.folder and out.samefile(stored.folder.path)):
        raise Refusal(f"{out} is the folder of another session. Choose another --out.")
    results = analyse(stored.job, progress)
    if not stored.folder:
        _require_events(results, stored.job)
    _store(results, out, stored.warnings)
    if stored.rows:
        lags = None if stored.job.sent else results.lags
        complete(stored.rows, results.outcomes, lags, results.info["sfreq"])
        if not (out / "events.tsv").exists():
            write_trials(out / "events.tsv", stored.rows)
    yield out, results
    for key, results in analyse_others(stored, out, progress).items():
        yield out / key, results


def analyse_others(
    stored: AnalysisInputs, out: Path, progress: Progress = lambda *_: None
) -> dict[str, Results]:
    """Each further signal, into the folder that is named after its key."""
    found = {}
    for key, job in stored.others.items():
        found[key] = analyse(job, progress)
        _store(found[key], out / key, stored.warnings)
    return found


def _store(results: Results, folder: Path, warnings: list[str]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Refusal(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from None
    write_results(results, folder, warnings)


def _require_events(results: Results, job: AnalysisRequest) -> None:
    name, notes = job.recordings[0].name, " ".join(results.overview.notes)
    if not results.outcomes:
        raise Refusal(f"{name} has none of the events that {job.protocol.file} names. {notes}")
    if all(outcome.event.lost == "outside the recording" for outcome in results.outcomes):
        raise Refusal(
            f"The markers of {name} do not overlap its samples in time: their clocks are not related."
        )
