"""How every session ends, whatever ended it: outputs safe first, then the data, then the results."""

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field

from rigctl.errors import Failure, Refusal, Stopped
from rigctl_analysis.errors import AnalysisError

from ..analysis.files import write_results
from ..analysis.offline import analyse_others
from ..analysis.results import Results
from ..analysis.stored import open_stored
from ..files.folder import Ending, SessionFolder
from ..files.text import FORMAT, write_json
from ..files.trial_log import Row
from .monitor import Monitor
from .states import Phase
from .supervisor import Supervisor


@dataclass(kw_only=True)
class Finished:
    folder: SessionFolder
    ending: Ending
    results: Results | None = None
    others: dict[str, Results] = field(default_factory=dict)  # of further signals, by their folder
    rows: list[Row] = field(default_factory=list)
    can_resume: bool = False


def carry_out(work: Callable[[], str | None], supervisor: Supervisor) -> Ending:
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
            supervisor.desk.log(traceback.format_exc())
    if unsafe:
        supervisor.desk.shout(unsafe)
        return Ending("failed", ending.why or "a device was lost", unsafe)
    return ending


def conclude(
    ending: Ending, supervisor: Supervisor, monitor: Monitor, folder: SessionFolder, **facts: object
) -> Finished:
    desk, finished = supervisor.desk, Finished(folder=folder, ending=ending)
    desk.enter(Phase.SAVING)
    try:
        supervisor.lab.clock.sleep(0.2)  # for samples that are on their way
        with contextlib.suppress(OSError):  # a disk that failed has already ended the session
            monitor.recorder.close()
        warnings = [*folder.manifest["warnings"], *desk.warnings.values()]
        folder.end(ending, warnings=warnings, **facts)
        if truth := supervisor.lab.truth():
            write_json(folder.path / "truth.json", {"format": FORMAT, "simulated": True, **truth})
        desk.guarding = False  # all is safe and stored, so the analysis may be cut short
        finished.results = monitor.results()
        desk.guarding = True
        if finished.results:
            write_results(finished.results, folder.path, folder.warnings())
            finished.others = analyse_others(open_stored(folder.path, None), folder.path)
    except Stopped as stop:
        why = f"{stop} during the analysis. The data are whole, and rigctl analyze makes the results"
        finished.ending = ending._replace(how="stopped", why=why)
    except (OSError, Refusal, AnalysisError) as error:
        why = f"{ending.why + '; then ' if ending.why else ''}the results could not be made: {error}"
        finished.ending, finished.results = ending._replace(how="failed", why=why), None
    finally:
        desk.guarding = True
        monitor.close()
    return finished
