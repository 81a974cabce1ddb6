"""Commands that stimulate, for real or in simulation."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from rigctl.errors import Refusal

from .options import (
    EarlierHead,
    Faults,
    Ideal,
    NewFolder,
    NoWindow,
    Out,
    Seed,
    SessionOptions,
    SessionSensors,
    Sim,
    Yes,
)
from .output import say

if TYPE_CHECKING:
    from rigctl.session.run.request import SessionRequest

_DEMO_SEED = 1


def demo(
    out: NewFolder = None,
    fault: Faults = None,
    sensors: SessionSensors = None,
    seed: Seed = None,
    no_window: NoWindow = False,
    ideal: Ideal = False,
) -> None:
    """Run a simulated session of about a minute, from plan to report."""
    from rigctl.protocol.bundled import template

    seed = _DEMO_SEED if seed is None else seed
    options = SessionOptions(
        str(template("demo")), "demo", seed=seed, sensors=sensors, fault=fault, ideal=ideal
    )
    run(options, sim=True, out=out, yes=True, no_window=no_window)


def run(
    options: SessionOptions,
    sim: Sim = False,
    out: NewFolder = None,
    yes: Yes = False,
    no_window: NoWindow = False,
    earlier_head: EarlierHead = None,
) -> None:
    """Run a session."""
    if not (options.rig or sim):
        raise Refusal("Give --rig FILE for a real session, or --sim to rehearse.")
    only_simulated = {"--fault": options.fault, "--ideal": options.ideal, "--real-noise": options.real_noise}
    if not sim and (option := next((name for name, value in only_simulated.items() if value), None)):
        raise Refusal(f"{option} is for simulations. Add --sim.")
    from rigctl.api.launch import launch, nothing_delivered, real_time_lab

    from .endings import print_outcome

    with nothing_delivered():
        request = _request_of(options, sim, out)
        lab = real_time_lab(request, sim, options.fault)
        finished = launch(request, lab, sim=sim, yes=yes, window=not no_window, earlier_head=earlier_head)
    print_outcome(finished)


def resume(
    session: Annotated[Path, Argument(help="The folder of a session that stopped early.")],
    thresholds: Annotated[
        Path | None, Option("--thresholds", metavar="FILE", help="New thresholds, for the trials to come.")
    ] = None,
    yes: Yes = False,
    no_window: NoWindow = False,
) -> None:
    """Go on with a stopped session, at its next trial."""
    from rigctl.api.launch import launch, nothing_delivered, real_time_lab
    from rigctl.session.run.resume import request_to_resume

    from .endings import print_outcome

    with nothing_delivered():
        request = request_to_resume(session, thresholds)
        assert request.resumes
        sim = request.resumes.simulated
        finished = launch(request, real_time_lab(request, sim, None), sim=sim, yes=yes, window=not no_window)
    print_outcome(finished)


def simulate(options: SessionOptions, out: Out) -> None:
    """Make the simulated session without the waiting."""
    from rigctl.api.launch import launch, virtual_lab

    from .endings import print_outcome

    request = _request_of(options, True, out)
    lab = virtual_lab(request, options.fault)
    print_outcome(launch(request, lab, sim=True, yes=True, window=False, listens=False))


def _request_of(options: SessionOptions, sim: bool, out: Path | None) -> "SessionRequest":
    from rigctl.api.launch import make_request

    given = {key: value for key, value in vars(options).items() if key != "fault"}
    return make_request(**given, sim=sim, out=out, tell=say)
