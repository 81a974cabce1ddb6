"""Commands for before a session: testing the rig, and finding thresholds."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from rigctl.errors import Refusal
from rigctl.sim.faults import Fault

from . import FAILED
from .options import RigFile, Sim, Subject, Yes, quantity_of, time_of
from .output import say


class Threshold(StrEnum):  # Typer takes no list of a Literal
    SENSORY = "sensory"
    MOTOR = "motor"
    PAIN = "pain"


def doctor(
    rig: RigFile = None,
    sim: Sim = False,
    measure_delay: Annotated[
        str | None, Option(metavar="SITE", help="Open its valve, and time its pressure sensor.")
    ] = None,
    yes: Yes = False,
    fault: Annotated[
        list[Fault] | None,
        Option("--fault", metavar="NAME", help="With --sim, a fault to find, such as wrong-code."),
    ] = None,
) -> None:
    """List ports and streams, and test a rig."""
    from rigctl.api.launch import open_link, preparation_lab
    from rigctl.protocol.bundled import find_rig
    from rigctl.session.control.messages import Status
    from rigctl.session.doctor import CheckResult, Examination

    from .endings import exit_with

    if (sim or measure_delay) and not rig:
        raise Refusal("Give --rig FILE.")
    wiring = find_rig(rig) if rig else None
    if not sim:
        _list_what_is_there()
    if wiring is None:
        return
    if fault and not sim:
        raise Refusal("--fault is for simulations. Add --sim.")
    checks: list[CheckResult] = []
    status = Status(title=f"Testing {wiring.file}", simulated=sim, stimulates=False)
    with open_link(status, yes=yes or sim, window=False) as link, preparation_lab(wiring, link, fault) as lab:

        def tell(check: CheckResult) -> None:
            checks.append(check)
            link.tell_and_log(f"{'ok   ' if check.good else 'FAULT'} {check.text}")

        ending = Examination(lab, link, measure_delay, tell).run()
    if ending.how == "completed":
        faults = sum(not check.good for check in checks)
        where = " in the simulation" if sim else ""
        say(f"{faults or 'No'} {'fault' if faults == 1 else 'faults'} found{where}.")
        raise typer.Exit(FAILED if faults else 0)
    exit_with(ending, "The test")


def _list_what_is_there() -> None:
    from rigctl.acquisition.live import lsl
    from rigctl_drivers.port import list_ports

    ports = [
        p.address
        + ("" if p.description == "n/a" else f": {p.description}")
        + (f", serial number {p.serial_number}" if p.serial_number else "")
        for p in list_ports()
    ]
    try:
        streams = [lsl.summary(stream) for stream in lsl.look()]
    except Refusal as refusal:
        streams = [str(refusal)]
    for heading, entries in (("Serial ports", ports), ("LSL streams", streams)):
        say("\n  ".join([heading, *(entries or ["none"])]))


def threshold(
    subject: Subject,
    protocol: Annotated[
        str | None, Argument(metavar="PROTOCOL", help="Find the thresholds that it needs.")
    ] = None,
    rig: RigFile = None,
    sim: Sim = False,
    site: Annotated[
        list[str] | None, Option("--site", metavar="SITE", help="Instead of a protocol's.")
    ] = None,
    find: Annotated[
        list[Threshold] | None,
        Option(
            metavar="sensory|motor|pain", help="By default the protocol's, or sensory and motor. May repeat."
        ),
    ] = None,
    width: Annotated[str | None, Option(metavar="T", help="Of the pulse, such as 0.2ms.")] = None,
    staircase: Annotated[
        bool, Option("--staircase", help="Go up and down, not only up. Never for pain.")
    ] = False,
    psi: Annotated[bool, Option("--psi", help="Fit a psychometric function, by the psi method.")] = False,
    key: Annotated[
        int | None,
        Option(metavar="N", min=1, help="The participant reports what they feel with this button."),
    ] = None,
    start: Annotated[str | None, Option(metavar="LEVEL", help="By default 0.5mA, or 30% for TMS.")] = None,
    step: Annotated[
        str | None, Option(metavar="LEVEL", help="By default 0.5mA or 2%; at most 1mA or 5%.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="By default thresholds-ID.toml, or -ID-simulated. It is added to."),
    ] = None,
    yes: Yes = False,
) -> None:
    """Find a participant's sensory, motor and pain thresholds."""
    from rigctl.api.launch import open_link, preparation_lab
    from rigctl.protocol.bundled import find_protocol, find_rig
    from rigctl.protocol.reading.units import parse_current, parse_percent
    from rigctl.protocol.thresholds import default_file
    from rigctl.session.control.messages import Status
    from rigctl.session.threshold.finder import Wanted, find_thresholds, wanted_by
    from rigctl.session.threshold.search import Method
    from rigctl.session.threshold.store import Store
    from rigctl.sim.rig import fitted_rig

    from .endings import exit_with

    loaded = find_protocol(protocol) if protocol else None
    wiring = find_rig(rig) if rig else fitted_rig(loaded, buttons=bool(key)) if sim and loaded else None
    if staircase and psi:
        raise Refusal("Give --staircase or --psi, not both.")
    if wiring is None or not (loaded or site):
        raise Refusal("Give --rig FILE, and a protocol or --site. With --sim, a protocol alone will do.")

    def as_asked(wanted: Wanted) -> Wanted:
        is_tms = wanted.site in wiring.sites and wiring.sites[wanted.site].kind == "tms"
        parse = parse_percent if is_tms else parse_current
        return replace(
            wanted,
            names=tuple(find or wanted.names or ("sensory", "motor")[is_tms:]),
            width=None if is_tms else time_of(width, "--width") or wanted.width,
            method=Method.STAIRCASE if staircase else Method.PSI if psi else Method.ASCENDING,
            key=key,
            start=quantity_of(start, "--start", parse),
            step=quantity_of(step, "--step", parse),
        )

    known = {wanted.site: wanted for wanted in wanted_by(loaded)} if loaded else {}
    asked = [as_asked(known.get(name, Wanted(site=name, names=(), width=None))) for name in site or known]
    store = Store(out or default_file(subject, sim), subject, sim)
    status = Status(title="Thresholds", subject=subject, simulated=sim, stimulates=False)
    with open_link(status, yes=yes, window=False) as link, preparation_lab(wiring, link) as lab:
        ending = find_thresholds(asked, lab, link, store)
    if ending.how == "completed":
        kind = "simulated thresholds" if sim else "thresholds"
        say(f"The {kind} are in {store.path}. Give it to run as --thresholds.")
    elif store.path.exists():
        say(f"The search is unfinished, so {store.path} may hold values from before it.")
    exit_with(ending, "The search")
