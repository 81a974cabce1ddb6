"""Commands that stimulate, for real or in simulation."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rigctl.errors import Refusal

from .options import (
    Faults,
    NewFolder,
    NoWindow,
    Out,
    ProtocolName,
    RigFile,
    Seed,
    SessionSensors,
    Sim,
    Subject,
    ThresholdsFile,
    Trials,
    Yes,
)

_DEMO_SEED = 1


def demo(
    out: NewFolder = None,
    fault: Faults = None,
    sensors: SessionSensors = None,
    seed: Seed = None,
    no_window: NoWindow = False,
) -> None:
    """Run a simulated session of about a minute, from plan to report."""
    from rigctl.protocol.bundled import template

    run(
        str(template("demo")),
        "demo",
        sim=True,
        out=out,
        seed=_DEMO_SEED if seed is None else seed,
        sensors=sensors,
        yes=True,
        fault=fault,
        no_window=no_window,
    )


def run(
    protocol: ProtocolName,
    subject: Subject,
    rig: RigFile = None,
    sim: Sim = False,
    out: NewFolder = None,
    seed: Seed = None,
    trials: Trials = None,
    thresholds: ThresholdsFile = None,
    sensors: SessionSensors = None,
    yes: Yes = False,
    fault: Faults = None,
    no_window: NoWindow = False,
) -> None:
    """Run a session."""
    if not (rig or sim):
        raise Refusal("Give --rig FILE for a real session, or --sim to rehearse.")
    if fault and not sim:
        raise Refusal("--fault is for simulations. Add --sim.")
    from .launch import launch, make_request, nothing_delivered

    with nothing_delivered():
        request = make_request(protocol, subject, rig, sim, out, seed, trials, thresholds, sensors)
        launch(request, sim=sim, sensors=sensors, faults=fault, yes=yes, window=not no_window)


def resume(
    session: Annotated[Path, Argument(help="The folder of a session that stopped early.")],
    thresholds: Annotated[
        Path | None, Option("--thresholds", metavar="FILE", help="New thresholds, for the trials to come.")
    ] = None,
    yes: Yes = False,
    no_window: NoWindow = False,
) -> None:
    """Go on with a stopped session, at its next trial."""
    from rigctl.session.run.resume import request_to_resume

    from .launch import launch, nothing_delivered

    with nothing_delivered():
        request = request_to_resume(session, thresholds)
        assert request.resumes
        sensors = request.resumes.manifest.get("simulated_sensors")
        launch(
            request,
            sim=request.resumes.simulated,
            sensors=sensors,
            faults=None,
            yes=yes,
            window=not no_window,
        )


def simulate(
    protocol: ProtocolName,
    subject: Subject,
    out: Out,
    rig: RigFile = None,
    seed: Seed = None,
    trials: Trials = None,
    thresholds: ThresholdsFile = None,
    sensors: SessionSensors = None,
    fault: Faults = None,
) -> None:
    """Make the simulated session without the waiting."""
    from .launch import launch_virtual, make_request

    launch_virtual(
        make_request(protocol, subject, rig, True, out, seed, trials, thresholds, sensors), sensors, fault
    )
