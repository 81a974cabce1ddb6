"""Commands that stimulate, for real or in simulation."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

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

_DEMO_SEED = 1
_STOP_RULE_LOOK = 5.0  # virtual seconds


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
    from .launch import launch, make_request, nothing_delivered, real_time_lab

    with nothing_delivered():
        request = make_request(options, sim, out)
        lab = real_time_lab(request, sim, options.fault)
        launch(request, lab, sim=sim, yes=yes, window=not no_window, earlier_head=earlier_head)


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

    from .launch import launch, nothing_delivered, real_time_lab

    with nothing_delivered():
        request = request_to_resume(session, thresholds)
        assert request.resumes
        sim = request.resumes.simulated
        launch(request, real_time_lab(request, sim, None), sim=sim, yes=yes, window=not no_window)


def simulate(options: SessionOptions, out: Out) -> None:
    """Make the simulated session without the waiting."""
    from rigctl.sim.virtual_clock import VirtualLab
    from rigctl.sim.world import Scene

    from .launch import launch, make_request

    request = make_request(options, True, out)
    has_stop_rule = any(planned.block.stop_at for planned in request.plan.blocks)
    scene = Scene.of(request, options.sensors, options.fault)
    lab = VirtualLab(scene, look_every=_STOP_RULE_LOOK if has_stop_rule else None)
    launch(request, nullcontext(lab), sim=True, yes=True, window=False, listens=False)
