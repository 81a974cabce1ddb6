"""How every session ends, whatever ended it: outputs safe first, then the data, then the results."""

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field

from rigctl.errors import Failure, Refusal, Stopped
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import analyse_others
from rigctl.pipeline.results import Results, write_results
from rigctl.protocol.reading.document import FORMAT
from rigctl.storage import names
from rigctl.storage.folder import SessionFolder
from rigctl.storage.manifest import Ending
from rigctl.storage.trial_log import TrialRow
from rigctl.storage.writing import write_json
from rigctl_analysis.errors import AnalysisError

from .recording import RecordingSupervisor
from .states import Phase
from .supervisor import Supervisor


@dataclass(kw_only=True)
class Finished:
    folder: SessionFolder
    ending: Ending
    results: Results | None = None
    others: dict[str, Results] = field(default_factory=dict)  # of further signals, by their folder
    rows: list[TrialRow] = field(default_factory=list)
    can_resume: bool = False


def run_guarded(work: Callable[[], str | None], supervisor: Supervisor) -> Ending:
    """Does the work, which may return why it ended, and then makes all safe."""
    try:
        try:
            ending = Ending("completed", work() or "")
        finally:
            unsafe = supervisor.stop()
    except Stopped as stop:
        ending = Ending("stopped", str(stop))
    except (Failure, Refusal) as error:
        ending = Ending("failed", str(error))
    except OSError as error:
        ending = Ending("failed", f"the session cannot be written: {error.strerror or error}")
    except Exception as error:
        ending = Ending("failed", f"rigctl has a fault: {error!r}. log.tsv has the details")
        with contextlib.suppress(OSError):
            supervisor.link.log(traceback.format_exc())
    if unsafe:
        supervisor.link.alarm_unsafe(unsafe)
        return Ending("failed", ending.why or "a device was lost", unsafe)
    return ending


def finalize(
    ending: Ending, supervisor: Supervisor, recording: RecordingSupervisor, folder: SessionFolder
) -> Finished:
    link, finished = supervisor.link, Finished(folder=folder, ending=ending)
    link.enter(Phase.SAVING)
    try:
        supervisor.lab.clock.sleep(0.2)  # for samples that are on their way
        with contextlib.suppress(OSError):  # a disk that failed has already ended the session
            recording.recorder.close()
        link.keep_draft()
        folder.end(ending)
        if truth := supervisor.lab.truth():
            write_json(folder.path / names.TRUTH, {"format": FORMAT, "simulated": True, **truth})
        link.guarding = False  # all is safe and stored, so the analysis may be cut short
        if recording.job:
            link.tell("Analysing the whole recording, and drawing the report.")
        results = recording.results()
        link.guarding = True
        if results:
            finished.results = results.with_session(folder.manifest.alarms, folder.warnings(), folder)
            write_results(finished.results, folder.path)
            finished.others = analyse_others(open_inputs(folder.path, None), folder.path)
    except Stopped as stop:
        why = f"{stop} during the analysis. The data are whole, and rigctl analyze makes the results"
        finished.ending = ending._replace(how="stopped", why=why)
    except (OSError, Refusal, AnalysisError) as error:
        why = f"{ending.why + '; then ' if ending.why else ''}the results could not be made: {error}"
        finished.ending, finished.results = ending._replace(how="failed", why=why), None
    finally:
        link.guarding = True
        recording.close()
    return finished
