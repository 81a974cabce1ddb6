"""Puts a session together from what the command line says, and tells how it went."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import typer

from rigctl import system
from rigctl.errors import Refusal
from rigctl.pipeline.head import earlier_position
from rigctl.protocol.bundled import find_protocol, find_rig
from rigctl.protocol.pain import Pain, found_earlier, pain_files
from rigctl.protocol.plan import make_plan
from rigctl.protocol.rig import Rig
from rigctl.protocol.schedule import make_schedule
from rigctl.protocol.thresholds import Thresholds
from rigctl.session.control.lab import Lab
from rigctl.session.control.lifecycle import Finished
from rigctl.session.control.messages import Status
from rigctl.session.control.operator_link import OperatorLink
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.faults import Fault
from rigctl.storage.folder import default_path, require_free
from rigctl.storage.manifest import Ending
from rigctl.storage.names import REPORT
from rigctl.views.frontends import open_frontend
from rigctl.views.participant.psychopy_display import PsychoPyDisplay, require_psychopy

from . import DONE, FAILED, STOPPED
from .options import SessionOptions
from .output import complain, say
from .results import print_results


def make_request(options: SessionOptions, sim: bool, out: Path | None) -> SessionRequest:
    subject, thresholds = options.subject, options.thresholds
    if not (subject.strip() and subject.isprintable() and len(subject) <= 100):
        raise Refusal("--subject: give an ID of up to 100 printable characters.")
    loaded = find_protocol(options.protocol)
    schedule = make_schedule(loaded, seed=options.seed, subject=subject, most_trials=options.trials)
    known = Thresholds.load(thresholds) if thresholds else None
    wiring = find_rig(options.rig) if options.rig else None
    if sim:
        from rigctl.sim.lab import virtual_thresholds
        from rigctl.sim.rig import fitted_rig

        wiring = wiring or fitted_rig(loaded)
        if not known and (known := virtual_thresholds(loaded, subject)):
            say("With no --thresholds, the doses come from the virtual participant's own.")
    assert wiring
    plan = make_plan(loaded, wiring, schedule, known)
    require_free(out := out or default_path(subject, loaded.file))
    return SessionRequest(
        plan=plan,
        subject=subject,
        out=out,
        most_trials=options.trials,
        sensors=None if sim else options.sensors,
        pain_files=pain_files(subject, sim, thresholds),
        pain=Pain([known, found_earlier(subject, sim)]),
        simulated_sensors=options.sensors if sim else None,
        simulated_ideal=options.ideal,
        simulated_noise=str(options.real_noise.resolve()) if options.real_noise else None,
    )


def launch(
    request: SessionRequest,
    opening: AbstractContextManager[Lab],
    *,
    sim: bool,
    yes: bool,
    window: bool,
    listens: bool = True,
    earlier_head: Path | None = None,
) -> None:
    """Runs the session in the lab that `opening` gives, once the operator can see it."""
    protocol = request.plan.protocol
    status = Status(
        title=protocol.title or protocol.file,
        subject=request.subject,
        simulated=sim,
        earlier_head=earlier_position(earlier_head) if earlier_head else None,
    )
    with open_link(status, yes=yes, window=window, listens=listens) as link, opening as lab:
        finished = run_session(request, lab, link)
        finish_report(finished, link)
    print_outcome(finished)


@contextmanager
def real_time_lab(request: SessionRequest, sim: bool, faults: list[Fault] | None) -> Iterator[Lab]:
    if sim:
        from rigctl.sim.live import live_lab
        from rigctl.sim.world import Scene

        with live_lab(Scene.of(request, request.simulated_sensors, faults)) as lab:
            yield lab
    else:
        if request.plan.rig.screen:
            require_psychopy()
        yield Lab(request.plan.rig, displays=PsychoPyDisplay)


def preparation_lab(
    rig: Rig, link: OperatorLink, faults: list[Fault] | None = None
) -> AbstractContextManager[Lab]:
    """A rehearsal waits for its operator. With nobody to ask, the virtual participant answers at once."""
    if not link.status.simulated:
        return nullcontext(Lab(rig))
    from rigctl.sim.live import live_lab
    from rigctl.sim.virtual_clock import VirtualLab
    from rigctl.sim.world import Scene

    scene = Scene(rig=rig, seed=0, faults=frozenset(faults or ()), person=link.status.subject)
    return live_lab(scene) if link.present and not link.assume_yes else nullcontext(VirtualLab(scene))


@contextmanager
def open_link(status: Status, *, yes: bool, window: bool, listens: bool = True) -> Iterator[OperatorLink]:
    with open_frontend(window=window, listens=listens) as frontend:
        link = OperatorLink(frontend, status, assume_yes=yes)
        with system.stop_signals(link.interrupt):
            link.show()
            yield link


@contextmanager
def nothing_delivered() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise Refusal(f"{refusal} Nothing was delivered.") from None


def print_outcome(finished: Finished) -> None:
    """Prints the outcome, and exits."""
    ending, path = finished.ending, finished.folder.path
    if finished.results:
        print_results(replace(finished.results, session_warnings=finished.folder.manifest.warnings))
    report = f" Open {path / REPORT}" if (path / REPORT).exists() else ""
    if ending.how == "completed" and ending.why:
        say(f"Recording has stopped, since {ending.why}.")
    kind = "simulated session" if finished.folder.simulated else "session"
    say(f"The {kind} is in {path}.{report}")
    if ending.how != "completed" and finished.can_resume:
        say(f"{len(finished.rows)} trials were given. To go on: rigctl resume {_quoted(path)}")
    exit_with(ending, "The session")


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)


def exit_with(ending: Ending, what: str) -> None:
    if ending.how != "completed":
        complain(
            f"{what} {'was stopped' if ending.how == 'stopped' else 'failed'}: {ending.why.rstrip('.')}."
        )
    if ending.unsafe:
        complain(ending.unsafe)
    raise typer.Exit({"completed": DONE, "stopped": STOPPED, "failed": FAILED}[ending.how])


def finish_report(finished: Finished, link: OperatorLink) -> None:
    from rigctl.views.report.session import write_report

    folder = finished.folder
    try:
        for key, results in {"": finished.results, **finished.others}.items():
            write_report(folder.path / key, link.status.title, results, session=folder, rows=finished.rows)
    except Exception as error:  # how the session ended matters more, and is still to be told
        finished.ending = finished.ending._replace(
            how="failed",
            why=f"{finished.ending.why or 'it ran to its end'}, but there is no report: {error!r}",
        )
