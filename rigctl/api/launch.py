"""Puts a session together from what a command or a script says, and runs it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from rigctl import system
from rigctl.errors import Failure, Refusal, Stopped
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
from rigctl.session.run.conductor import Conductor
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.faults import Fault
from rigctl.storage.folder import default_path, require_free
from rigctl.storage.manifest import Ending
from rigctl.views.frontends import open_frontend
from rigctl.views.participant.psychopy_display import PsychoPyDisplay, require_psychopy

_STOP_RULE_LOOK = 5.0  # virtual seconds


def make_request(
    protocol: str,
    subject: str,
    *,
    sim: bool,
    out: Path | None,
    rig: str | None = None,
    seed: int | None = None,
    trials: int | None = None,
    thresholds: Path | None = None,
    sensors: str | None = None,
    ideal: bool = False,
    real_noise: Path | None = None,
    tell: Callable[[str], None] = lambda _: None,
) -> SessionRequest:
    if not (subject.strip() and subject.isprintable() and len(subject) <= 100):
        raise Refusal("--subject: give an ID of up to 100 printable characters.")
    loaded = find_protocol(protocol)
    schedule = make_schedule(loaded, seed=seed, subject=subject, most_trials=trials)
    known = Thresholds.load(thresholds) if thresholds else None
    wiring = find_rig(rig) if rig else None
    if sim:
        from rigctl.sim.lab import virtual_thresholds
        from rigctl.sim.rig import fitted_rig

        wiring = wiring or fitted_rig(loaded)
        if not known and (known := virtual_thresholds(loaded, subject)):
            tell("With no --thresholds, the doses come from the virtual participant's own.")
    assert wiring
    plan = make_plan(loaded, wiring, schedule, known)
    require_free(out := out or default_path(subject, loaded.file))
    return SessionRequest(
        plan=plan,
        subject=subject,
        out=out,
        most_trials=trials,
        sensors=None if sim else sensors,
        pain_files=pain_files(subject, sim, thresholds),
        pain=Pain([known, found_earlier(subject, sim)]),
        simulated_sensors=sensors if sim else None,
        simulated_ideal=ideal,
        simulated_noise=str(real_noise.resolve()) if real_noise else None,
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
    conductor: Callable[..., Conductor] = Conductor,
) -> Finished:
    """Runs the session in the lab that `opening` gives, once the operator can see it."""
    protocol = request.plan.protocol
    status = Status(
        title=protocol.title or protocol.file,
        subject=request.subject,
        simulated=sim,
        earlier_head=earlier_position(earlier_head) if earlier_head else None,
    )
    with open_link(status, yes=yes, window=window, listens=listens) as link:
        if sim and listens:
            link.tell("Starting the simulator.")
        with opening as lab:
            finished = run_session(request, lab, link, conductor)
            finish_report(finished, link)
    return finished


def virtual_lab(request: SessionRequest, faults: list[Fault] | None) -> AbstractContextManager[Lab]:
    from rigctl.sim.virtual_clock import VirtualLab
    from rigctl.sim.world import Scene

    has_stop_rule = any(planned.block.stop_at for planned in request.plan.blocks)
    scene = Scene.of(request, request.simulated_sensors, faults)
    return nullcontext(VirtualLab(scene, look_every=_STOP_RULE_LOOK if has_stop_rule else None))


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


def ending_words(ending: Ending, what: str) -> str:
    return f"{what} {'was stopped' if ending.how == 'stopped' else 'failed'}: {ending.why.rstrip('.')}."


def raise_unless_completed(ending: Ending, path: Path) -> None:
    if ending.how != "completed":
        kept = f"What was recorded is in {path}." if path.exists() else None
        text = " ".join(filter(None, [ending_words(ending, "The session"), ending.unsafe, kept]))
        raise (Stopped if ending.how == "stopped" else Failure)(text)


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
