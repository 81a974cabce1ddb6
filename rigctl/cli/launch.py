"""Puts a session together from what the command line says, and tells how it went."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import typer

from rigctl import system
from rigctl.errors import Refusal
from rigctl.protocol.bundled import find_protocol, find_rig
from rigctl.protocol.pain import Pain, found_earlier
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
from rigctl.storage.folder import Ending, default_path, require_free
from rigctl.views.frontends import open_frontend
from rigctl.views.participant import PsychoPyDisplay, require_psychopy

from . import DONE, FAILED, STOPPED
from .output import complain, say
from .results import print_results

_STOP_RULE_LOOK = 5.0  # virtual seconds


def make_request(
    protocol: str,
    subject: str,
    rig: str | None,
    sim: bool,
    out: Path | None,
    seed: int | None,
    trials: int | None,
    thresholds: Path | None,
    sensors: str | None,
) -> SessionRequest:
    if not (subject.strip() and subject.isprintable() and len(subject) <= 100):
        raise Refusal("--subject: give an ID of up to 100 printable characters.")
    loaded = find_protocol(protocol)
    schedule = make_schedule(loaded, seed=seed, subject=subject, most_trials=trials)
    known = Thresholds.load(thresholds) if thresholds else None
    wiring = find_rig(rig) if rig else None
    if sim:
        from rigctl.sim.rig import fitted_rig
        from rigctl.sim.thresholds import virtual_thresholds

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
        most_trials=trials,
        sensors=None if sim else sensors,
        thresholds_source=thresholds,
        pain=Pain([known, found_earlier(subject, sim)]),
        facts={"simulated_sensors": sensors} if sim else {},
    )


def launch(
    request: SessionRequest,
    *,
    sim: bool,
    sensors: str | None,
    faults: list[Fault] | None,
    yes: bool,
    window: bool,
) -> None:
    with contextlib.ExitStack() as stack:
        link = stack.enter_context(open_link(_status(request, sim), yes=yes, window=window))
        if sim:
            from rigctl.sim.live import live_lab
            from rigctl.sim.world import Scene

            lab: Lab = stack.enter_context(live_lab(Scene.of(request, sensors, faults)))
        else:
            if request.plan.rig.screen:
                require_psychopy()
            lab = Lab(request.plan.rig, displays=PsychoPyDisplay)
        finished = run_session(request, lab, link)
        finish_report(finished, link)
    print_outcome(finished)


def launch_virtual(request: SessionRequest, sensors: str | None, faults: list[Fault] | None) -> None:
    from rigctl.sim.virtual_clock import VirtualLab
    from rigctl.sim.world import Scene

    has_stop_rule = any(planned.block.stop_at for planned in request.plan.blocks)
    lab = VirtualLab(
        Scene.of(request, sensors, faults), look_every=_STOP_RULE_LOOK if has_stop_rule else None
    )
    with open_link(_status(request, True), yes=True, window=False, listens=False) as link:
        finished = run_session(request, lab, link)
        finish_report(finished, link)
    print_outcome(finished)


def quick_lab(rig: Rig, *, sim: bool, faults: list[Fault] | None = None, person: str | None = None) -> Lab:
    """The real lab, or one that is simulated without the waiting."""
    if not sim:
        if faults:
            raise Refusal("--fault is for simulations. Add --sim.")
        return Lab(rig)
    from rigctl.sim.virtual_clock import VirtualLab
    from rigctl.sim.world import Scene

    return VirtualLab(Scene(rig=rig, seed=0, faults=frozenset(faults or ()), person=person))


def search_lab(rig: Rig, link: OperatorLink) -> contextlib.AbstractContextManager[Lab]:
    """A rehearsal waits for its operator. With nobody to ask, the virtual participant answers at once."""
    status = link.status
    if not (status.simulated and link.present and not link.assume_yes):
        return contextlib.nullcontext(quick_lab(rig, sim=status.simulated, person=status.subject))
    from rigctl.sim.live import live_lab
    from rigctl.sim.world import Scene

    return live_lab(Scene(rig=rig, seed=0, person=status.subject))


@contextlib.contextmanager
def open_link(status: Status, *, yes: bool, window: bool, listens: bool = True) -> Iterator[OperatorLink]:
    with open_frontend(window=window, listens=listens) as operator:
        link = OperatorLink(operator, status, assume_yes=yes)
        with system.stop_signals(link.interrupt):
            link.show()
            yield link


@contextlib.contextmanager
def nothing_delivered() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise Refusal(f"{refusal} Nothing was delivered.") from None


def print_outcome(finished: Finished) -> None:
    """Prints the outcome, and exits."""
    ending, path = finished.ending, finished.folder.path
    if finished.results:
        print_results(finished.results, finished.folder.manifest["warnings"])
    report = f" Open {path / 'report.html'}" if (path / "report.html").exists() else ""
    if ending.how == "completed" and ending.why:
        say(f"Recording has stopped, since {ending.why}.")
    say(f"The {'simulated ' * finished.folder.simulated}session is in {path}.{report}")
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


def _status(request: SessionRequest, sim: bool) -> Status:
    return Status(
        title=request.plan.protocol.title or request.plan.protocol.file,
        subject=request.subject,
        simulated=sim,
    )


def finish_report(finished: Finished, link: OperatorLink) -> None:
    from rigctl.views.report import write_report

    folder = finished.folder
    try:
        for key, results in {"": finished.results, **finished.others}.items():
            write_report(
                folder.path / key,
                link.status.title,
                results,
                session=folder,
                rows=finished.rows,
                warnings=folder.warnings(),
            )
    except Exception as error:  # how the session ended matters more, and is still to be told
        finished.ending = finished.ending._replace(
            how="failed",
            why=f"{finished.ending.why or 'it ran to its end'}, but there is no report: {error!r}",
        )
